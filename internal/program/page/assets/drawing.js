// Draws a window of the skip graph: a column for each node, a band for each
// level, and in each band a lane for each list.

import { columnOfBucket, firstBucket } from "./buckets.js";
import { folderOf } from "./bytes.js";
import { count, svg } from "./dom.js";
import { lookOf } from "./hosts.js";
import { levelsOf, neighbour, stopsOf } from "./layout.js";
import { shorten } from "./shorten.js";
import { isolate, toText } from "./text.js";

/** @import { GraphNode, Key } from "./api.js" */
/** @import { Stop } from "./layout.js" */
/** @typedef {{nodes: GraphNode[], width: number, x: (column: number) => number, inBuckets: boolean, columns: Map<string, number>}} View */
/** @typedef {{level: number, lists: GraphNode[][], top: number, height: number}} Band */

// Sizes in pixels.
const gutter = 62; // left of the first column, for the levels' numbers
const margin = 26; // right of the last
const leastColumn = 27;
const widestColumn = 64;
const lane = 19;
const bandPadding = 5;
const bandGap = 4;
const searchHeight = 66;
const labelHeight = 118;

/** @param {number} width */
export const columnsThatFit = (width) => Math.max(4, Math.floor((width - gutter - margin) / leastColumn) + 1);

/**
 * Returns the picture of the nodes, and of a search for name by way of hosts. Its match is the first name that begins so.
 * @param {{nodes: GraphNode[], name: string, match: string | null, prefix: string, hosts: string[], inBuckets: boolean}} search
 * @param {number} width
 */
export function draw({ nodes, name, match, prefix, hosts, inBuckets }, width) {
  const step = Math.min(widestColumn, (width - gutter - margin) / Math.max(1, nodes.length - 1));
  const x = (/** @type {number} */ column) => gutter + column * step;
  const view = { nodes, width, x, inBuckets, columns: new Map(nodes.map((node, column) => [node.id, column])) };

  const levels = levelsOf(nodes);
  const bands = [];
  let y = searchHeight;
  for (let level = levels.length - 1; level >= 0; level--) {
    const height = 2 * bandPadding + levels[level].length * lane + (level === 0 ? 8 : 0);
    bands.push({ level, lists: levels[level], top: y, height });
    y += height + bandGap;
  }

  const found = inBuckets ? columnOfBucket(nodes, name) : nodes.findIndex((node) => node.name === match);
  const stops = stopsOf(nodes, hosts, name);
  const summary = `${count(nodes.length, inBuckets ? "bucket replica" : "node")} on ${count(new Set(nodes.map((node) => node.host)).size, "host")}, in ${count(levels.length, "level")}`;
  return svg("svg", { viewBox: `0 0 ${width} ${y + labelHeight}`, role: "img", "aria-label": `The skip graph around ${toText(name)}: ${summary}` },
    bands.map((band) => backdrop(view, band)),
    [...stops.map((stop) => stop.column), found].filter((column) => column >= 0).map((column) =>
      svg("line", { class: column === found ? "guide found" : "guide", x1: x(column), x2: x(column), y1: searchHeight - 14, y2: y - bandGap })),
    bands.map((band) => svg("g", { "data-level": band.level }, band.lists.map((list, i) => drawList(view, band, list, i)))),
    drawSearch(view, stops, found),
    labels(view, y + 6, prefix, found));
}

/** @type {(view: View, band: Band) => SVGElement} */
function backdrop({ width }, { level, top, height }) {
  return svg("g", { class: "band" },
    svg("rect", { x: 0, y: top, width, height, rx: 7 }),
    svg("text", { x: 8, y: top + height / 2 }, `L${level}`));
}

/** @type {(view: View, band: Band, list: GraphNode[], i: number) => SVGElement} */
function drawList(view, { level, lists, top, height }, list, i) {
  const y = top + height / 2 + (i - (lists.length - 1) / 2) * lane;
  const links = list.flatMap((node) => [link(view, node, neighbour(node.left, level), -1, y), link(view, node, neighbour(node.right, level), 1, y)]);
  return svg("g", {}, links, list.map((node) => {
    const title = `${describe(node.name, view.inBuckets)}\non ${node.host}${node.live ? "" : "\nbeing linked or unlinked"}`;
    const dot = hostDot(node.host, view.x(view.nodes.indexOf(node)), y, level === 0, title);
    dot.classList.add("node", node.live ? "live" : "pending");
    return dot;
  }));
}

/**
 * @param {string} name a node's
 * @param {boolean} inBuckets
 * @returns {string}
 */
function describe(name, inBuckets) {
  if (!inBuckets) return isolate(toText(name));
  return name === firstBucket ? "the first bucket" : `the bucket from ${isolate(toText(name))}`;
}

/**
 * Draws one side of a node. Two nodes that agree draw the same line.
 * @type {(view: View, node: GraphNode, to: Key | null, direction: number, y: number) => SVGElement | null}
 */
function link({ nodes, columns, width, x }, node, to, direction, y) {
  if (!to) return null;
  const from = x(nodes.indexOf(node));
  /** @type {(kind: string, end: number) => SVGElement} */
  const line = (kind, end) => svg("line", { class: `link ${kind}`, x1: from, x2: end, y1: y, y2: y });
  const column = columns.get(to.id);
  if (column !== undefined) return line("inside", x(column));
  if (to.name > nodes[0].name && to.name < nodes[nodes.length - 1].name) return line("broken", from + direction * (leastColumn - 6));
  return line("beyond", direction < 0 ? gutter - 30 : width - 6);
}

/** @type {(host: string, x: number, y: number, lettered: boolean, title: string) => SVGElement} */
function hostDot(host, x, y, lettered, title) {
  const { letter, hue } = lookOf(host);
  return svg("g", { class: "host", "--hue": hue, "data-host": host },
    svg("title", {}, title),
    svg("circle", { cx: x, cy: y, r: lettered ? 10.5 : 5.5 }),
    lettered && svg("text", { x, y }, letter));
}

/**
 * Arcs from each host asked to the next, and then to the name found.
 * @type {(view: View, stops: Stop[], found: number) => SVGElement}
 */
function drawSearch({ x }, stops, found) {
  const y = searchHeight - 18;
  const outside = stops.filter((stop) => stop.column < 0);
  const at = (/** @type {Stop} */ stop) => (stop.column >= 0 ? x(stop.column) : 12 + (outside.indexOf(stop) * (gutter - 36)) / Math.max(1, outside.length - 1));
  /** @type {(kind: string, from: number, to: number) => SVGElement} */
  const arc = (kind, from, to) => {
    const rise = Math.min(54, 24 + Math.abs(to - from) / 5);
    return svg("path", { class: kind, d: `M${from} ${y}C${from} ${y - rise} ${to} ${y - rise} ${to} ${y}` });
  };
  return svg("g", { class: "search-path" },
    stops.slice(1).map((stop, i) => arc("hop", at(stops[i]), at(stop))),
    found >= 0 && [arc("last", at(stops[stops.length - 1]), x(found)), svg("circle", { class: "goal", cx: x(found), cy: y, r: 6 })],
    stops.map((stop, i) => hostDot(stop.host, at(stop), y, true, i === 0 ? "the search starts at this peer" : `hop ${i}`)));
}

/**
 * Labels leave out the folder that all names share, and name replicas once.
 * @type {(view: View, y: number, prefix: string, found: number) => (SVGElement | false)[]}
 */
function labels({ nodes, x, inBuckets }, y, prefix, found) {
  const isFirst = (/** @type {GraphNode} */ node) => inBuckets && node.name === firstBucket;
  let shared = folderOf(nodes.find((node) => !isFirst(node))?.name ?? "");
  while (!nodes[nodes.length - 1].name.startsWith(shared)) shared = folderOf(shared.slice(0, -1));
  const kindOf = (/** @type {string} */ name) => {
    if (name === nodes[found]?.name) return "found";
    return name.startsWith(prefix) ? "listed" : "";
  };
  const texts = shorten(nodes.map((node) => toText(node.name.slice(shared.length) || node.name)));
  return nodes.map((node, column) => node.name !== nodes[column - 1]?.name && svg("text", {
    class: `label ${kindOf(node.name)}`,
    transform: `translate(${x(column)} ${y}) rotate(-58)`,
  }, isFirst(node) ? "first bucket" : isolate(texts[column])));
}
