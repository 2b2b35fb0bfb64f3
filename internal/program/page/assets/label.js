// A name in the list. Where it does not fit, it loses only what does not tell it from the others.

import { folderOf } from "./bytes.js";
import { html } from "./dom.js";
import { charactersOf, directionOf, hasRightToLeft, toText } from "./text.js";

/** @typedef {{from: number, to: number, kept: boolean}} Part */

// The characters that are kept at the end, and on each side of a difference.
const tailLength = 12;
const contextLength = 3;
// In columns: the least that a part shrinks to, as in page.css, and the room in the narrowest list.
const leastWidth = 2;
const room = 30;

/**
 * @param {string[]} names all that are on show
 * @param {string} prefix
 */
export function labels(names, prefix) {
  const stemOf = (/** @type {string} */ name) => (name === folderOf(prefix) ? 0 : folderOf(prefix).length);
  const all = names.map((name) => charactersOf(toText(name.slice(stemOf(name)))));
  return names.map((name, i) => label(name, all[i], all, charactersOf(toText(name.slice(stemOf(name), prefix.length))).length));
}

/**
 * @param {string} name
 * @param {string[]} characters those of the name that follow the open folder
 * @param {string[][]} others the same for all names on show
 * @param {number} typed how many of the characters are in the prefix
 */
function label(name, characters, others, typed) {
  const span = (/** @type {string} */ kind, /** @type {number} */ from, /** @type {number} */ to) => html("span", { class: kind },
    typed > from && html("mark", {}, characters.slice(from, Math.min(to, typed)).join("")),
    characters.slice(Math.max(from, typed), to).join(""));
  const parts = partsOf(characters, others);
  const width = parts.reduce((sum, { from, to, kept }) => sum + (kept ? widthOf(characters.slice(from, to)) : leastWidth), 0);
  const text = characters.join("");
  // Parts are laid out one after the other, which only suits text that runs from left to right.
  const whole = width > room || hasRightToLeft(text);
  return html("span", { class: "name", title: toText(name), dir: directionOf(text) },
    whole ? span("wrapped", 0, characters.length) : parts.map(({ from, to, kept }) => span(kept ? "kept" : "spare", from, to)));
}

/**
 * Keeps the end of a name, and its first difference from each of the others.
 * @param {string[]} characters
 * @param {string[][]} others
 */
function partsOf(characters, others) {
  const kept = characters.map(() => false).fill(true, -tailLength);
  for (const other of others) {
    const at = characters.findIndex((character, i) => character !== other[i]);
    if (at >= 0) kept.fill(true, Math.max(0, at - contextLength), at + 1 + contextLength);
  }
  /** @type {Part[]} */
  const parts = [];
  for (let from = 0, to = 1; to <= kept.length; to++) {
    if (kept[to] === kept[from]) continue;
    parts.push({ from, to, kept: kept[from] || to - from <= leastWidth });
    from = to;
  }
  return parts;
}

/**
 * From Hangul on, a character may take two columns.
 * @param {string[]} characters
 */
const widthOf = (characters) => characters.length + characters.filter((character) => character >= "\u1100").length;
