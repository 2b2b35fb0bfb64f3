// The reader's place lives in the address, so that links, reloading and the Back button work.

import { decode, fromText, fromURL, toURL } from "./bytes.js";

/**
 * @typedef {object} Place
 * @property {string} prefix
 * @property {string} match a pattern, in place of a prefix
 * @property {boolean} folders whether names are grouped at each slash
 * @property {string} cursor after which the page begins
 * @property {string} opened the key of the row that shows its details
 */

/** @returns {Place} */
export function readPlace() {
  const [prefix, ...query] = location.hash.slice(1).split("?");
  const given = new URLSearchParams(query.join("?"));
  const match = fromText(given.get("match") ?? "");
  return { prefix: match ? "" : fromURL(prefix), match, folders: !given.has("flat"), cursor: given.get("after") ?? "", opened: given.get("open") ?? "" };
}

/** @param {Place} place */
export function addressOf({ prefix, match, folders, cursor, opened }) {
  const fields = { match: decode(match) ?? "", flat: folders ? "" : "1", after: cursor, open: opened };
  const query = String(new URLSearchParams(Object.entries(fields).filter(([, value]) => value)));
  return `#${toURL(prefix)}${query && "?"}${query}`;
}

/** @type {(place: Place, prefix: string, match?: string) => Place} */
export const firstPage = ({ folders }, prefix, match = "") => ({ prefix, match, folders, cursor: "", opened: "" });
