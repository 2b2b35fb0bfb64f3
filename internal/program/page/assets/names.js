// The browser of names: a prefix, and one page of what lies under it.

import * as api from "./api.js";
import { folderOf, fromText, toText } from "./bytes.js";
import { byID, count, html, tell, update } from "./dom.js";
import { lookOf } from "./hosts.js";
import { labels } from "./label.js";
import { Loader } from "./loader.js";
import { addressOf, firstPage, readPlace } from "./place.js";
import { act, item, keyOf, nameIn } from "./rows.js";

/** @import { Listing, Row } from "./api.js" */
/** @import { Place } from "./place.js" */

const pageRows = 15;
const mostCounted = 1000; // counting reads every name that it counts
const typingMilliseconds = 100;
const turningMilliseconds = 15000;

const input = /** @type {HTMLInputElement} */ (byID("prefix"));
const folders = /** @type {HTMLInputElement} */ (byID("folders"));
const list = byID("rows");

let place = readPlace();
/**
 * The listing on show, null while another question is under way. Held rows follow its own.
 * @type {(Listing & {held: Row[], total: number, fresh: Set<Row>}) | null}
 */
let page = null;
/** @type {(name: string, prefix: string) => void} */
let look = () => {};

const loader = new Loader(byID("names-mark"), load, clear);

/** @param {Place} place */
const queryOf = ({ prefix, cursor, folders }) => ({ prefix, cursor, delimiter: folders && "/", limit: pageRows });

/** @param {Row} row */
const versionOf = (row) => `${keyOf(row)} ${row.seq}`;

/** @param {AbortSignal} signal */
async function load(signal) {
  const [listing, total] = await Promise.all([
    api.list(queryOf(place), signal),
    api.list({ prefix: place.prefix, count: true, limit: mostCounted + 1 }, signal),
  ]);
  const held = await rowsPushedOff(listing, signal);
  const before = page && new Set(rowsOnShow().map(versionOf));
  page = { ...listing, held, total: total.count ?? 0, fresh: new Set(listing.rows.filter((row) => before?.has(versionOf(row)) === false)) };
  show();
  watch();
}

const rowsOnShow = () => (page ? [...page.rows, ...page.held] : []);

/** Returns the keys of the open row and of the one with the focus. */
function keysInUse() {
  // After a turn of the page, the focus is still on a row of the page before.
  const focused = page && document.activeElement?.closest("#rows li")?.getAttribute("data-key");
  return focused ? [place.opened, focused] : [place.opened];
}

/**
 * Reads the rows in use that earlier names have pushed to a later page.
 * @param {Listing} listing
 * @param {AbortSignal} signal
 */
async function rowsPushedOff({ rows, cursor }, signal) {
  const last = rows.at(-1);
  if (!cursor || !last) return [];
  const seen = new Set(rows.map(keyOf));
  const isBeyond = (/** @type {string} */ key) => !seen.has(key) && nameIn(key) >= last.name && nameIn(key).startsWith(place.prefix);
  /** @type {Row[]} */
  const held = [];
  // The reader may move on during a read, so the keys are taken anew after each.
  for (let key = keysInUse().find(isBeyond); key; key = keysInUse().find(isBeyond)) {
    seen.add(key);
    const row = await readRow(key, signal);
    if (row) held.push(row);
  }
  return held.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
}

/** @type {(key: string, signal: AbortSignal) => Promise<Row | undefined>} */
async function readRow(key, signal) {
  const name = nameIn(key);
  const folder = { name, value: "", publisher: "", folder: true };
  const isFolder = key === keyOf(folder);
  // A range, since the API answers a name that is gone with an error.
  const { rows, partial } = await api.list(isFolder ? { prefix: name, limit: 1, "names-only": true } : { gte: name, lte: name }, signal);
  const isIt = (/** @type {Row} */ row) => keyOf(row) === key;
  if (isFolder && rows.length > 0) return folder;
  return rows.find(isIt) ?? (partial ? rowsOnShow().find(isIt) : undefined);
}

function show() {
  if (!page) return;
  const { held, fresh, missing, partial, total, cursor } = page;
  const rows = rowsOnShow();
  const names = labels(rows.map(({ name }) => name), place.prefix);
  showRows(rows.map((row, i) => item(row, names[i], place, { fresh: fresh.has(row), held: held.includes(row) })));
  const silent = missing.map((id) => lookOf(id).letter).join(", ");
  tell(byID("partial"), partial && `Names may be missing${silent && `: no answer from ${silent}`}.`);
  tell(byID("empty"), rows.length === 0 && !partial && emptyMessage());
  showPager(total > mostCounted ? ` · over ${count(mostCounted, "record")}` : ` · ${count(total, "record")}`, Boolean(cursor));
  look((rows.find((row) => keyOf(row) === place.opened) ?? rows[0])?.name ?? place.prefix, place.prefix);
}

/** @param {boolean} failed */
function clear(failed) {
  showRows([]);
  tell(byID("partial"), null);
  // Previous is no way out: it needs the cursor, which may be what is wrong.
  tell(byID("empty"), failed && place.cursor && ["This page cannot be read. ", linkToFirstPage()]);
  showPager("", false);
}

/** @param {HTMLElement[]} items */
function showRows(items) {
  const hadFocus = list.contains(document.activeElement);
  update(list, items);
  // The list itself keeps the focus while it has no rows, so that the keys go on working.
  if (hadFocus && !document.activeElement?.matches("#rows *")) (list.querySelector("button") ?? list).focus();
}

/** @type {(total: string, hasNext: boolean) => void} */
function showPager(total, hasNext) {
  update(byID("position"), `Page ${place.page}${total}`);
  byID("previous").ariaDisabled = String(!place.cursor);
  byID("next").ariaDisabled = String(!hasNext);
}

const linkToFirstPage = () => html("a", { href: addressOf(firstPage(place, place.prefix)) }, "Go to the first page");

function emptyMessage() {
  if (place.cursor) return ["Nothing is left on this page. ", linkToFirstPage()];
  if (place.prefix) return `No name begins with “${toText(place.prefix)}”.`;
  return ["Nothing is published yet. Try ", html("code", {}, "skipgraph put hello world")];
}

function showCrumbs() {
  const crumb = (/** @type {string} */ path, /** @type {string} */ text) => html("a", { href: addressOf(firstPage(place, path)) }, text);
  let path = "";
  const parts = place.prefix.match(/[^/]*\//g) ?? [];
  update(byID("crumbs"), crumb("", "all names"), parts.map((part) => crumb((path += part), toText(part.slice(0, -1)) || "/")));
}

/** @param {Place} next */
function visit(next) {
  history.pushState(null, "", addressOf(next));
  followAddress();
}

function followAddress() {
  const before = place;
  place = readPlace();
  if (fromText(input.value) !== place.prefix) input.value = toText(place.prefix);
  folders.checked = place.folders;
  showCrumbs();
  update(byID("outcome"));
  if (page && addressOf({ ...before, opened: "" }) === addressOf({ ...place, opened: "" })) return show();
  page = null;
  loader.restart();
}

function next() {
  if (page?.cursor) visit({ ...place, cursor: page.cursor, page: place.page + 1, opened: "" });
}

// The page before is found by reading backwards, so that it ends where this one begins, whatever names have arrived.
async function previous() {
  const from = place;
  if (!from.cursor) return;
  const signal = AbortSignal.timeout(turningMilliseconds);
  const query = { ...queryOf(from), "names-only": true };
  try {
    // The row of the cursor is left out, and is the last of the page wanted.
    let { rows, cursor } = await api.list({ ...query, reverse: true }, signal);
    if (!cursor && rows.length === pageRows) ({ cursor } = await api.list({ ...query, cursor: "", limit: 1 }, signal));
    if (place === from) visit({ ...from, cursor: cursor ?? "", page: from.page - 1, opened: "" });
  } catch (error) {
    update(byID("outcome"), /** @type {Error} */ (error).message);
  }
}

/** @param {MouseEvent} event */
function onRowClick(event) {
  const button = /** @type {Element} */ (event.target).closest("button");
  const key = button?.closest("li")?.dataset.key;
  const row = rowsOnShow().find((row) => keyOf(row) === key);
  if (!button || !key || !row) return;
  if (button.dataset.verb) void act(button, row, byID("outcome"));
  else visit(row.folder ? firstPage(place, row.name) : { ...place, opened: key === place.opened ? "" : key });
}

// A watch costs the peer as much as a listing of its range, so it covers only the
// page, and not even that if large folders lie in it. A hidden tab has none: a
// browser allows a site only six streams.
function watch() {
  let bounds = null;
  if (page && !document.hidden) {
    const { rows, total } = page;
    if (total <= mostCounted) bounds = { prefix: place.prefix };
    else if (rows.length > 0 && !rows.some((row) => row.folder)) bounds = { gte: rows[0].name, lte: rows[rows.length - 1].name };
  }
  api.watch(/** @type {api.Parameters | null} */ (bounds), refresh);
}

/** @param {KeyboardEvent} event */
function onListKey(event) {
  const target = /** @type {HTMLElement} */ (event.target);
  const stops = [input, .../** @type {NodeListOf<HTMLElement>} */ (list.querySelectorAll(".row"))];
  const at = stops.indexOf(target);
  if (at < 0 && target !== list) return;
  /** @type {Record<string, (() => unknown) | undefined>} */
  const keys = {
    ArrowDown: () => stops[at + 1]?.focus(),
    ArrowUp: () => stops[at - 1]?.focus(),
    ...(target !== input && {
      ArrowRight: next,
      ArrowLeft: previous,
      Backspace: () => visit(firstPage(place, folderOf(place.prefix.slice(0, -1)))),
      Escape: () => input.focus(),
    }),
  };
  if (keys[event.key] && !event.altKey && !event.metaKey && !event.isComposing) {
    event.preventDefault();
    keys[event.key]?.();
  }
}

/** @param {typeof look} lookAt is called with the name that the graph should be drawn around */
export function start(lookAt) {
  look = lookAt;
  let typing = 0;
  input.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      history.replaceState(null, "", addressOf(firstPage(place, fromText(input.value))));
      followAddress();
    }, typingMilliseconds);
  });
  folders.addEventListener("change", () => visit({ ...firstPage(place, place.prefix), folders: folders.checked }));
  list.addEventListener("click", onRowClick);
  byID("previous").addEventListener("click", previous);
  byID("next").addEventListener("click", next);
  byID("names").addEventListener("keydown", onListKey);
  document.addEventListener("keydown", (event) => {
    if (event.key === "/" && event.target !== input) {
      event.preventDefault();
      input.focus();
    }
  });
  document.addEventListener("visibilitychange", watch);
  window.addEventListener("hashchange", followAddress);
  followAddress();
}

/** Is called regularly, for the changes that the watch leaves out. */
export const refresh = () => loader.refresh();
