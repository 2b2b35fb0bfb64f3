// Each host has a colour, and a letter for those who cannot tell the colours
// apart. Both stay the same for as long as the tab is open, also after a reload.

import { html } from "./dom.js";

const hues = [258, 42, 158, 335, 85, 205, 298, 15, 128, 232];

/** @type {string[]} the IDs in the order of their letters */
const order = JSON.parse(sessionStorage.getItem("hosts") ?? "[]");

/** @type {(n: number) => string} */
const letters = (n) => (n >= 26 ? letters(Math.floor(n / 26) - 1) : "") + String.fromCharCode(65 + (n % 26));

/** @param {string} id */
export function lookOf(id) {
  if (!order.includes(id)) {
    order.push(id);
    sessionStorage.setItem("hosts", JSON.stringify(order));
  }
  const n = order.indexOf(id);
  return { n, letter: letters(n), hue: hues[n % hues.length] + 13 * Math.floor(n / hues.length) };
}

/**
 * IDs of one key type begin alike, so the end tells them apart.
 * @param {string} id
 */
export const shortID = (id) => `…${id.slice(-6)}`;

/** @param {string} id */
export function badge(id) {
  const { letter, hue } = lookOf(id);
  return html("span", { class: "badge host", "--hue": hue, title: id }, letter);
}
