// Short labels for the drawing.

import { charactersOf } from "./text.js";

const labelLength = 19;

/**
 * Returns a label for each text. Texts that would get the same one keep what differs among them instead.
 * @param {string[]} texts
 */
export function shorten(texts) {
  const labels = texts.map(keepEnds);
  return texts.map((text, i) => {
    const alike = texts.filter((other, j) => labels[j] === labels[i] && other !== text);
    return alike.length === 0 ? labels[i] : keepDifferences(charactersOf(text), alike.map(charactersOf));
  });
}

/**
 * Drops a long name's folders, and then its middle.
 * @param {string} text
 */
function keepEnds(text) {
  if (charactersOf(text).length <= labelLength) return text;
  const characters = charactersOf(text.replace(/^.+\/(?=.)/, "…/"));
  const half = (labelLength - 1) / 2;
  if (characters.length > labelLength) characters.splice(half, characters.length - 2 * half, "…");
  return characters.join("");
}

/**
 * Keeps the first difference from each of the others, and as much around those as fits.
 * @param {string[]} characters
 * @param {string[][]} others
 */
function keepDifferences(characters, others) {
  const differences = others.map((other) => characters.findIndex((character, i) => character !== other[i] || i === characters.length - 1));
  const keep = (/** @type {number} */ reach) => {
    const isKept = (/** @type {number} */ i) => differences.some((at) => Math.abs(i - at) <= reach);
    return characters.flatMap((character, i) => {
      if (isKept(i)) return [character];
      return i === 0 || isKept(i - 1) ? ["…"] : [];
    });
  };
  let reach = 0;
  while (reach < labelLength && keep(reach + 1).length <= labelLength) reach++;
  return keep(reach).join("");
}
