// How names and values are shown: nothing in them is hidden, and each has its own direction.

import { decode, hex } from "./bytes.js";
import { html } from "./dom.js";

// What cannot be seen, or would reorder the text around it.
const hidden = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}\u00ad\u200b\u2060\ufeff]/u;
const notASCII = /[^ -~]/u;
// In a value, these lay out the text as its author meant: white space, and the marks and isolates of mixed directions.
const layout = /\t|\r?\n|[\u061c\u200e\u200f\u2066-\u2069]/u;
const rightToLeft = /[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\u{10800}-\u{10fff}\u{1e800}-\u{1efff}]/u;

const segmenter = new Intl.Segmenter();

/** @param {string} character */
const escape = (character) => (character <= "\xff" ? `\\x${hex(character, 2)}` : `\\u${hex(character, 4)}`);

/**
 * Returns text for one line, with all that is hidden spelled out. Backslashes are doubled before what reads
 * as an escape, so no two names look alike, and C:\Users looks as it is.
 * @param {string} bytes
 */
export function toText(bytes) {
  const text = decode(bytes);
  const spelled = (text === null ? notASCII : hidden).source;
  const backslashes = new RegExp(String.raw`(?<!\\)\\+(?=x[\da-f]{2}|u[\da-f]{4}|${spelled})`, "gu");
  return (text ?? bytes).replace(backslashes, "$&$&").replace(new RegExp(spelled, "gu"), escape);
}

/**
 * Returns a name as one would type it, as far as one can.
 * @param {string} bytes
 */
export function toTyped(bytes) {
  const text = decode(bytes);
  return text === null || /\p{Cc}/u.test(text) ? toText(bytes) : text;
}

/**
 * Returns the exact text, or null for bytes that the clipboard cannot carry.
 * @param {string} bytes
 */
export const toExactText = (bytes) => (bytes.includes("\0") ? null : decode(bytes));

/**
 * Returns text with what is hidden spelled out, in elements that set it apart.
 * @param {string} text
 */
export function withEscapes(text) {
  const pieces = text.split(new RegExp(`((?:(?!${layout.source})${hidden.source})+)`, "u"));
  return pieces.map((piece, i) => (i % 2 === 0 ? piece : html("span", { class: "escape", dir: "ltr" }, [...piece].map(escape).join(""))));
}

/**
 * Splits text where it may be cut: not between a letter and its accent, nor within an emoji.
 * @param {string} text
 */
export const charactersOf = (text) => Array.from(segmenter.segment(text), ({ segment }) => segment);

/** @param {string} text */
export const hasRightToLeft = (text) => rightToLeft.test(text);

/**
 * Goes by the first letter, as dir="auto" does, but not by those of an escape.
 * @param {string} text
 */
export function directionOf(text) {
  const letter = /\p{L}/u.exec(text.replace(/\\x[\da-f]{2}|\\u[\da-f]{4}/g, ""));
  return letter && hasRightToLeft(letter[0]) ? "rtl" : "ltr";
}

/**
 * Gives a name its own direction within other text, where it can have no element.
 * @param {string} text
 */
export function isolate(text) {
  if (!hasRightToLeft(text)) return text;
  return `${directionOf(text) === "rtl" ? "\u2067" : "\u2066"}${text}\u2069`;
}

/** @param {string} bytes a name */
export const quote = (bytes) => `“${isolate(toText(bytes))}”`;
