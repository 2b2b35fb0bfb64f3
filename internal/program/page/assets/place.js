// The reader's place lives in the address, so that links, reloading and the Back button work.

import { fromURL, toURL } from "./bytes.js";

/**
 * @typedef {object} Place
 * @property {string} prefix
 * @property {boolean} folders whether names are grouped at each slash
 * @property {string} cursor after which the page begins
 * @property {number} page its number
 * @property {string} opened the key of the row that shows its details
 */

/** @returns {Place} */
export function readPlace() {
  const [prefix, query] = location.hash.slice(1).split("?");
  const given = new URLSearchParams(query);
  const cursor = given.get("after") ?? "";
  const page = cursor ? Math.max(2, parseInt(given.get("page") ?? "") || 0) : 1;
  return { prefix: fromURL(prefix), folders: !given.has("flat"), cursor, page, opened: given.get("open") ?? "" };
}

/** @param {Place} place */
export function addressOf({ prefix, folders, cursor, page, opened }) {
  const fields = { flat: folders ? "" : "1", page: cursor && String(page), after: cursor, open: opened };
  const query = String(new URLSearchParams(Object.entries(fields).filter(([, value]) => value)));
  return `#${toURL(prefix)}${query && "?"}${query}`;
}

/** @type {(place: Place, prefix: string) => Place} */
export const firstPage = ({ folders }, prefix) => ({ prefix, folders, cursor: "", page: 1, opened: "" });
