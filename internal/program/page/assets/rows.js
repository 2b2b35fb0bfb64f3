// One row of the list of names, and its details.

import { decode, folderOf, fromURL, toArray, toURL } from "./bytes.js";
import { count, html } from "./dom.js";
import { badge } from "./hosts.js";
import { showOutcome } from "./outcome.js";
import { directionOf, toExactText, toText, withEscapes } from "./text.js";

/** @import { Row } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @import { Place } from "./place.js" */

const previewLength = 120;

/** @param {Row} row */
export const keyOf = (row) => `${row.folder ? "folder" : row.publisher}/${toURL(row.name)}`;

/** @param {string} key */
export const nameIn = (key) => fromURL(key.slice(key.indexOf("/") + 1));

/**
 * @param {Row} row
 * @param {HTMLElement} label
 * @param {Place} place
 * @param {{fresh: boolean, held: boolean}} state whether it has just changed, and whether it belongs to a later page
 */
export function item(row, label, { opened }, { fresh, held }) {
  const isOpen = keyOf(row) === opened;
  const classes = [row.folder ? "folder" : "record", fresh && "fresh", held && "held", isOpen && "chosen"];
  return html("li", { class: classes.filter(Boolean).join(" "), "data-key": keyOf(row) },
    html("button", { type: "button", class: "row", "aria-expanded": row.folder ? undefined : isOpen },
      row.folder ? html("span", { class: "icon" }) : badge(row.publisher),
      label,
      html("span", { class: "value", dir: "auto" }, preview(row.value))),
    isOpen && details(row));
}

/** @param {string} value */
function preview(value) {
  const text = decode(value);
  // Cut after decoding, so that no character is cut in two.
  const start = [...(text ?? toText(value))].slice(0, previewLength).join("");
  return text === null ? start : withEscapes(start.replace(/\t|\r?\n/g, " "));
}

/** @param {Row} row */
function details(row) {
  const [name, value] = [toText(row.name), decode(row.value)];
  const copy = (/** @type {"name" | "value"} */ field) => toExactText(row[field]) !== null && action("Copy", field);
  /** @type {(term: string, content: Child | Child[], ...actions: Child[]) => HTMLElement[]} */
  const field = (term, content, ...actions) => (content ? [html("dt", {}, term, html("span", {}, actions)), html("dd", {}, content)] : []);
  return html("dl", {},
    field("name", html("div", { dir: directionOf(name) }, name), copy("name")),
    field("value", value ? withEscapes(value) : toText(row.value), copy("value"), action("Download", "value")),
    field("publisher", row.publisher, action("Copy", "publisher")),
    field("size", row.value && `${count(row.value.length, "byte")}${value === null ? ", shown with escapes" : ""}`),
    field("seq", row.seq),
    field("expires", row.expires));
}

/** @type {(verb: string, field: string) => HTMLElement} */
const action = (verb, field) => html("button", { type: "button", "data-verb": verb, "data-field": field, "aria-label": `${verb} the ${field}` }, verb);

/**
 * Does what a button among a row's details says.
 * @param {HTMLElement} button
 * @param {Row} row
 */
export async function act(button, row) {
  const field = /** @type {"name" | "value" | "publisher"} */ (button.dataset.field);
  if (button.dataset.verb === "Download") return download(row);
  try {
    await navigator.clipboard.writeText(toExactText(row[field]) ?? "");
    showOutcome(`Copied the ${field}.`);
  } catch {
    showOutcome("The browser does not let this page copy. Select the text, or download it.");
  }
}

/** @param {Row} row */
function download({ name, value }) {
  const href = URL.createObjectURL(new Blob([toArray(value)], { type: "application/octet-stream" }));
  html("a", { href, download: toText(name.slice(folderOf(name).length)) || "value" }).click();
  URL.revokeObjectURL(href);
}
