// The browser of names: a prefix or a pattern, and one page of what it selects.

import * as api from "./api.js";
import { folderOf, fromText } from "./bytes.js";
import { byID, count, html, tell, update } from "./dom.js";
import { lookOf } from "./hosts.js";
import { labels } from "./label.js";
import { Loader } from "./loader.js";
import { showOutcome } from "./outcome.js";
import { addressOf, firstPage, readPlace } from "./place.js";
import { act, item, keyOf, nameIn } from "./rows.js";
import { directionOf, quote, toText, toTyped } from "./text.js";

/** @import { Listing, Row } from "./api.js" */
/** @import { Place } from "./place.js" */

const pageRows = 15;
const mostCounted = 1000; // counting reads every name that it counts
const typingMilliseconds = 100;
const turningMilliseconds = 15000;
// A pattern may have the hosts read every name, so it is not asked again at each poll.
const patternMilliseconds = 30000;

const input = /** @type {HTMLInputElement} */ (byID("prefix"));
const folders = /** @type {HTMLInputElement} */ (byID("folders"));
const list = byID("rows");

let place = readPlace();
/**
 * The listing on show, null while another question is under way. Held rows follow its own.
 * @type {(Listing & {held: Row[], total: Listing | null, fresh: Set<Row>, read: number}) | null}
 */
let page = null;
/** @type {(name: string, prefix: string) => void} */
let look = () => {};

const loader = new Loader(byID("names-mark"), load, clear);

/** @param {Place} place */
const queryOf = ({ prefix, match, cursor, folders }) => ({ prefix, match, cursor, delimiter: folders && !match && "/", limit: pageRows });

/** @param {Row} row */
const versionOf = (row) => `${keyOf(row)} ${row.seq}`;

/** @param {AbortSignal} signal */
async function load(signal) {
  try {
    await read(signal);
  } catch (error) {
    if (!(error instanceof api.InvalidError && place.match && !place.cursor)) throw error;
    // Half a pattern is often a bad one, and a notice above would move the box in which it is being typed.
    clear(false);
    tell(byID("empty"), error.message);
  }
}

/** @param {AbortSignal} signal */
async function read(signal) {
  const [listing, total] = await Promise.all([
    api.list(queryOf(place), signal),
    place.match ? null : api.list({ prefix: place.prefix, count: true, limit: mostCounted + 1 }, signal),
  ]);
  const held = await rowsPushedOff(listing, signal);
  const before = page && new Set(rowsOnShow().map(versionOf));
  page = { ...listing, held, total, read: performance.now(), fresh: new Set(listing.rows.filter((row) => before?.has(versionOf(row)) === false)) };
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
  const { held, fresh, missing, partial, cursor } = page;
  const rows = rowsOnShow();
  const names = labels(rows.map(({ name }) => name), place.prefix);
  showRows(rows.map((row, i) => item(row, names[i], place, { fresh: fresh.has(row), held: held.includes(row) })));
  const silent = missing.map((id) => lookOf(id).letter).join(", ");
  tell(byID("partial"), partial && `Names may be missing${silent && `: no answer from ${silent}`}.`);
  tell(byID("empty"), rows.length === 0 && !partial && emptyMessage());
  showPager(totalOf(page), Boolean(cursor));
  look((rows.find((row) => keyOf(row) === place.opened) ?? rows[0])?.name ?? place.prefix, place.prefix);
}

/**
 * Pages have no numbers, since a name that arrives before them would make those wrong.
 * @param {NonNullable<typeof page>} page
 */
function totalOf({ total, rows, cursor, partial }) {
  const n = total?.count ?? rows.length;
  const isLowerBound = total ? total.partial : partial || cursor || place.cursor;
  if (n > mostCounted) return `over ${count(mostCounted, "record")}`;
  if (isLowerBound) return n > 0 ? `at least ${count(n, "record")}` : "";
  return count(n, "record");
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
  update(byID("position"), total);
  byID("previous").ariaDisabled = String(!place.cursor);
  byID("next").ariaDisabled = String(!hasNext);
}

const linkToFirstPage = () => html("a", { href: addressOf({ ...place, cursor: "", opened: "" }) }, "Go to the first page");

function emptyMessage() {
  if (place.cursor) return ["Nothing is left on this page. ", linkToFirstPage()];
  if (place.match) return `No name matches ${quote(place.match)}. A pattern must match the whole name.`;
  const asPattern = /[?[{]/.test(place.prefix) && html("a", { href: addressOf(firstPage(place, "", place.prefix)) }, "Try it as a pattern");
  if (place.prefix) return [`No name begins with ${quote(place.prefix)}.`, asPattern && " ", asPattern];
  return ["Nothing is published yet. Try ", html("code", {}, "skipgraph put hello world")];
}

function showCrumbs() {
  const crumb = (/** @type {string} */ path, /** @type {string} */ text) => html("a", { href: addressOf(firstPage(place, path)) }, html("bdi", { dir: directionOf(text) }, text));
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
  const sought = place.match || place.prefix;
  if (fromText(input.value) !== sought) input.value = toTyped(sought);
  folders.checked = place.folders;
  folders.disabled = Boolean(place.match);
  showCrumbs();
  showOutcome("");
  if (page && addressOf({ ...before, opened: "" }) === addressOf({ ...place, opened: "" })) return show();
  page = null;
  loader.restart();
}

function next() {
  if (page?.cursor) visit({ ...place, cursor: page.cursor, opened: "" });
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
    if (place === from) visit({ ...from, cursor: cursor ?? "", opened: "" });
  } catch (error) {
    showOutcome(/** @type {Error} */ (error).message);
  }
}

/** @param {MouseEvent} event */
function onRowClick(event) {
  const button = /** @type {Element} */ (event.target).closest("button");
  const key = button?.closest("li")?.dataset.key;
  const row = rowsOnShow().find((row) => keyOf(row) === key);
  if (!button || !key || !row) return;
  if (button.dataset.verb) void act(button, row);
  else visit(row.folder ? firstPage(place, row.name) : { ...place, opened: key === place.opened ? "" : key });
}

// A watch costs the peer as much as a listing of its range, so it covers only the
// page, and not even that if large folders lie in it. A hidden tab has none: a
// browser allows a site only six streams.
function watch() {
  api.watch(document.hidden ? null : boundsToWatch(), () => loader.refresh());
}

/** @returns {api.Parameters | null} */
function boundsToWatch() {
  if (!page) return null;
  const { prefix, match } = place;
  const { rows, total, cursor } = page;
  const isFew = total ? (total.count ?? 0) <= mostCounted : !cursor && !place.cursor;
  if (isFew) return { prefix, match };
  if (rows.length === 0 || rows.some((row) => row.folder)) return null;
  return { match, gte: rows[0].name, lte: rows[rows.length - 1].name };
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const target = /** @type {HTMLElement} */ (event.target);
  // Among a record's details the arrows scroll, and with Shift they select.
  if (target.closest("#rows dl") && event.key !== "/") return;
  const stops = [input, .../** @type {NodeListOf<HTMLElement>} */ (list.querySelectorAll(".row"))];
  const at = stops.indexOf(target);
  /** @type {Record<string, (() => unknown) | undefined>} */
  const keys = {
    ArrowDown: () => stops[Math.max(at, 0) + 1]?.focus(),
    ArrowUp: () => stops.at(at < 0 ? -1 : Math.max(at - 1, 0))?.focus(),
    ...(target !== input && {
      ArrowRight: next,
      ArrowLeft: previous,
      Backspace: () => visit(firstPage(place, folderOf(place.prefix.slice(0, -1)))),
      Escape: () => input.focus(),
      "/": () => input.focus(),
    }),
  };
  const isSelecting = event.shiftKey && event.key !== "/";
  if (keys[event.key] && !isSelecting && !event.altKey && !event.metaKey && !event.isComposing) {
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
      const typed = fromText(input.value);
      history.replaceState(null, "", addressOf(typed.includes("*") ? firstPage(place, "", typed) : firstPage(place, typed)));
      followAddress();
    }, typingMilliseconds);
  });
  folders.addEventListener("change", () => visit({ ...firstPage(place, place.prefix), folders: folders.checked }));
  list.addEventListener("click", onRowClick);
  byID("previous").addEventListener("click", previous);
  byID("next").addEventListener("click", next);
  document.addEventListener("keydown", onKey);
  document.addEventListener("visibilitychange", watch);
  window.addEventListener("hashchange", followAddress);
  followAddress();
}

/** Is called regularly, for the changes that the watch leaves out. */
export function refresh() {
  const isRecentSearch = place.match && page && !page.partial && performance.now() - page.read < patternMilliseconds;
  if (!isRecentSearch || loader.failed) loader.refresh();
}
