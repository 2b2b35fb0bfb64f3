// One row of the list of names, and its details.

import { folderOf, fromURL, toArray, toExactText, toText, toURL } from "./bytes.js";
import { count, html, update } from "./dom.js";
import { badge } from "./hosts.js";

/** @import { Row } from "./api.js" */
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
      // Cut after decoding, so that no character is cut in two.
      html("span", { class: "value" }, [...toText(row.value)].slice(0, previewLength).join(""))),
    isOpen && details(row));
}

/** @param {Row} row */
function details(row) {
  const [name, value] = [toExactText(row.name), toExactText(row.value)];
  /** @type {(term: string, text: string | undefined, ...actions: (HTMLElement | false)[]) => HTMLElement[]} */
  const field = (term, text, ...actions) => (text ? [html("dt", {}, term, html("span", {}, actions)), html("dd", {}, text)] : []);
  return html("dl", {},
    field("name", toText(row.name), name !== null && action("Copy", "name")),
    field("value", value ?? toText(row.value), value !== null && action("Copy", "value"), action("Download", "value")),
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
 * @param {HTMLElement} outcome where to say how it went
 */
export async function act(button, row, outcome) {
  const field = /** @type {"name" | "value" | "publisher"} */ (button.dataset.field);
  if (button.dataset.verb === "Download") return download(row);
  try {
    await navigator.clipboard.writeText(toExactText(row[field]) ?? "");
    update(outcome, `Copied the ${field}.`);
  } catch {
    update(outcome, "The browser does not let this page copy. Select the text, or download it.");
  }
}

/** @param {Row} row */
function download({ name, value }) {
  const href = URL.createObjectURL(new Blob([toArray(value)], { type: "application/octet-stream" }));
  html("a", { href, download: toText(name.slice(folderOf(name).length)) || "value" }).click();
  URL.revokeObjectURL(href);
}
