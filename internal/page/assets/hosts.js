// Each host has a colour, and a letter for those who cannot tell the colours
// apart. Both stay the same for as long as the page is open.

import { html } from "./dom.js";

const hues = [258, 42, 158, 335, 85, 205, 298, 15, 128, 232];
const order = new Map();

function letters(n) {
  return (n >= 26 ? letters(Math.floor(n / 26) - 1) : "") + String.fromCharCode(65 + (n % 26));
}

export function lookOf(id) {
  if (!order.has(id)) order.set(id, order.size);
  const n = order.get(id);
  return { n, letter: letters(n), hue: hues[n % hues.length] + 13 * Math.floor(n / hues.length) };
}

// IDs of one key type begin alike, so the end tells them apart.
export const shortID = (id) => `…${id.slice(-6)}`;

export function badge(id) {
  const { letter, hue } = lookOf(id);
  return html("span", { class: "badge host", "--hue": hue, title: id }, letter);
}
