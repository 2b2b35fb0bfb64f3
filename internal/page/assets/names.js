// The browser of names: a prefix, and one page of what lies under it.

import * as api from "./api.js";
import { folderOf, fromText, fromURL, toText, toURL } from "./bytes.js";
import { byID, count, html, tell, update } from "./dom.js";
import { badge, lookOf } from "./hosts.js";
import { Loader } from "./loader.js";

const pageRows = 15;
const mostCounted = 1000; // counting reads every name that it counts
const previewLength = 120;
const typingMilliseconds = 100;

const input = byID("prefix");
const folders = byID("folders");
const list = byID("rows");

let prefix = "";
let cursors = [""]; // of each page up to this one
let page = null; // the listing on show, null while another question is under way
let opened = null; // the key of the row that shows its details
let chosen = null; // the name that the graph is drawn around, if not the first
let look = () => {};

const loader = new Loader(load);

const keyOf = (row) => `${row.publisher ?? "folder"}/${toURL(row.name)}`;
const versionOf = (row) => `${keyOf(row)} ${row.seq}`;

async function load(signal) {
  const [listing, total] = await Promise.all([
    api.list({ prefix, cursor: cursors.at(-1), delimiter: folders.checked && "/", limit: pageRows }, signal),
    api.list({ prefix, count: true, limit: mostCounted + 1 }, signal),
  ]);
  const before = page && new Set(page.rows.map(versionOf));
  for (const row of listing.rows) row.fresh = before?.has(versionOf(row)) === false;
  page = { ...listing, total: total.count };
  show();
  watch();
  look(chosen ?? page.rows[0]?.name ?? prefix, prefix);
}

function show() {
  const focused = list.contains(document.activeElement) && document.activeElement.dataset.key;
  update(list, page.rows.map(item));
  const buttons = [...list.querySelectorAll("button")];
  if (focused) (buttons.find((button) => button.dataset.key === focused) ?? buttons[0] ?? input).focus();

  const silent = page.missing.map((id) => lookOf(id).letter).join(", ");
  tell(byID("partial"), page.partial && `Names may be missing${silent && `: no answer from ${silent}`}.`);
  tell(byID("empty"), page.rows.length === 0 && emptyMessage());
  const total = page.total > mostCounted ? `over ${count(mostCounted, "record")}` : count(page.total, "record");
  update(byID("position"), `Page ${cursors.length} · ${total}`);
  byID("previous").ariaDisabled = cursors.length === 1;
  byID("next").ariaDisabled = !page.cursor;
}

function emptyMessage() {
  if (cursors.length > 1) return "Nothing is left on this page.";
  if (prefix) return `No name begins with “${toText(prefix)}”.`;
  return ["Nothing is published yet. Try ", html("code", {}, "skipgraph put hello world")];
}

function item(row) {
  const key = keyOf(row);
  const stem = folderOf(prefix).length;
  const [typed, rest] = [row.name.slice(stem, prefix.length), row.name.slice(prefix.length)];
  const classes = [row.folder ? "folder" : "record", row.fresh && "fresh", row.name === chosen && "chosen"];
  return html("li", { class: classes.filter(Boolean).join(" ") },
    html("button", { type: "button", "data-key": key, "aria-expanded": row.folder ? undefined : key === opened, click: () => open(row) },
      row.folder ? html("span", { class: "icon" }) : badge(row.publisher),
      html("span", { class: "name" }, typed && html("mark", {}, toText(typed)), toText(rest), !typed && !rest && toText(row.name)),
      html("span", { class: "value" }, preview(row.value))),
    key === opened && details(row));
}

// preview cuts after decoding, so that no character is cut in two.
const preview = (value) => [...toText(value)].slice(0, previewLength).join("");

function details(row) {
  const value = row.value.split(/\r?\n/).map(toText).join("\n");
  const fields = { name: toText(row.name), value, publisher: row.publisher, seq: row.seq, expires: row.expires };
  return html("dl", {}, Object.entries(fields).flatMap(([term, text]) => (text ? [html("dt", {}, term), html("dd", {}, text)] : [])));
}

function open(row) {
  if (row.folder) return visit(row.name);
  opened = opened === keyOf(row) ? null : keyOf(row);
  look((chosen = row.name), prefix);
  if (page) show();
}

function showCrumbs() {
  const crumbs = [html("a", { href: "#" }, "all names")];
  let path = "";
  for (const part of prefix.match(/[^/]*\//g) ?? []) {
    crumbs.push(html("a", { href: `#${toURL((path += part))}` }, toText(part.slice(0, -1)) || "/"));
  }
  update(byID("crumbs"), crumbs);
}

function ask(nextCursors) {
  [cursors, page, opened, chosen] = [nextCursors, null, null, null];
  loader.restart();
}

function turn(forward) {
  if (forward && page?.cursor) ask([...cursors, page.cursor]);
  if (!forward && cursors.length > 1) ask(cursors.slice(0, -1));
}

function setPrefix(next) {
  prefix = next;
  showCrumbs();
  ask([""]);
}

// The prefix lives in the address, so that links and the Back button work.
const visit = (next) => { location.hash = toURL(next); };

function readAddress() {
  setPrefix(fromURL(location.hash.slice(1)));
  input.value = toText(prefix);
}

// A watch costs the peer as much as a listing of its range, so it covers only the
// page, and not even that if large folders lie in it. A hidden tab has none: a
// browser allows a site only six streams.
function watch() {
  let bounds = null;
  if (page && !document.hidden) {
    if (page.total <= mostCounted) bounds = { prefix };
    else if (page.rows.length > 0 && !page.rows.some((row) => row.folder)) bounds = { gte: page.rows[0].name, lte: page.rows.at(-1).name };
  }
  api.watch(bounds, refresh);
}

function onListKey(event) {
  const buttons = [input, ...list.querySelectorAll("button")];
  const at = buttons.indexOf(document.activeElement);
  const act = {
    ArrowDown: () => buttons[at + 1]?.focus(),
    ArrowUp: () => buttons[at - 1]?.focus(),
    ...(at > 0 && {
      ArrowRight: () => turn(true),
      ArrowLeft: () => turn(false),
      Backspace: () => visit(folderOf(prefix.slice(0, -1))),
      Escape: () => input.focus(),
    }),
  }[event.key];
  if (act && at >= 0 && !event.altKey && !event.metaKey && !event.isComposing) {
    event.preventDefault();
    act();
  }
}

// start calls lookAt with the name that the graph should be drawn around.
export function start(lookAt) {
  look = lookAt;
  let typing;
  input.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      setPrefix(fromText(input.value));
      history.replaceState(null, "", `#${toURL(prefix)}`);
    }, typingMilliseconds);
  });
  folders.addEventListener("change", () => ask([""]));
  byID("previous").addEventListener("click", () => turn(false));
  byID("next").addEventListener("click", () => turn(true));
  byID("names").addEventListener("keydown", onListKey);
  document.addEventListener("keydown", (event) => {
    if (event.key === "/" && event.target !== input) {
      event.preventDefault();
      input.focus();
    }
  });
  document.addEventListener("visibilitychange", watch);
  window.addEventListener("hashchange", readAddress);
  readAddress();
}

// refresh is called regularly, for the changes that watch leaves out.
export const refresh = () => loader.refresh();
