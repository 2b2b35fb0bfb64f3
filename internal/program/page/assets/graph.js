// Searches for a name, and shows the skip graph around it.

import * as api from "./api.js";
import { startAround } from "./buckets.js";
import { byID, count, html, update } from "./dom.js";
import { columnsThatFit, draw } from "./drawing.js";
import { badge } from "./hosts.js";
import { Loader } from "./loader.js";
import { directionOf, toText } from "./text.js";

/** @import { GraphNode, Status } from "./api.js" */

// The most nodes that one host gives at once.
const mostNodes = 256;
// A search that has to go round a silent peer can be long. Only its ends are shown.
const mostStops = 6;

const drawing = byID("drawing");
const loader = new Loader(byID("graph-mark"), load, () => show(null));

/** @type {Status | null} */
let peer = null;
/** @type {{name: string, prefix: string} | null} */
let sought = null;

/** @param {AbortSignal} signal */
async function load(signal) {
  const width = drawing.clientWidth;
  if (!peer || !sought || width === 0) return;
  const { id, replicas, bucket_size: bucketSize } = peer;
  const { name, prefix } = sought;
  const columns = columnsThatFit(width);
  const [{ rows, trace, partial }, nodes] = await Promise.all([
    api.list({ gte: name, limit: 1, "names-only": true, trace: true }, signal),
    bucketSize > 0
      // However narrow, the picture reaches the bucket of the name, which is its second.
      ? startAround(name, bucketSize, signal).then((gte) => api.nodes({ gte, limit: Math.max(columns, 2 * replicas) }, signal))
      : recordsAround(name, columns, signal),
  ]);
  if (nodes.length === 0 && partial) return show(html("p", { class: "empty" }, "The graph appears here once its hosts answer."));
  if (nodes.length === 0 || !trace) return show(html("p", { class: "empty" }, "The graph appears here once there are records."));
  const match = rows[0]?.name.startsWith(name) ? rows[0].name : null;
  const path = [id, ...trace.path];
  const hosts = path.length > mostStops ? [...path.slice(0, mostStops / 2), ...path.slice(-mostStops / 2)] : path;
  const badges = hosts.map(badge);
  if (hosts !== path) badges.splice(mostStops / 2, 0, html("span", {}, "…"));
  show(draw({ nodes, name, match, prefix, hosts, inBuckets: bucketSize > 0 }, width),
    html("span", { class: "sought" }, match === null && !partial ? "No match for " : "Search for ", html("code", { dir: directionOf(toText(name)) }, toText(name))),
    html("span", { class: "hops" }, badges),
    html("b", {}, count(trace.hops, "hop")));
}

/** @type {(picture: Element | null, ...route: Element[]) => void} */
function show(picture, ...route) {
  update(drawing, picture);
  update(byID("route"), route);
}

/**
 * Returns the nodes around a name. A search comes from the left, so half of them lie there.
 * @param {string} name
 * @param {number} columns
 * @param {AbortSignal} signal
 */
async function recordsAround(name, columns, signal) {
  const half = Math.floor(columns / 2);
  const [left, right] = await Promise.all([nodesBefore(name, half, signal), api.nodes({ gte: name, limit: columns }, signal)]);
  return [...left, ...right].slice(0, columns);
}

/**
 * The graph is read only forwards, so this starts at an earlier record.
 * @param {string} name
 * @param {number} columns
 * @param {AbortSignal} signal
 */
async function nodesBefore(name, columns, signal) {
  if (!name) return [];
  const records = Math.max(1, columns);
  const { rows } = await api.list({ lt: name, reverse: true, limit: records, "names-only": true }, signal);
  const nodes = await api.nodes({ gte: rows[records - 1]?.name ?? "", lt: name, limit: mostNodes }, signal);
  return nodes.length < mostNodes ? nodes.slice(-records) : []; // or they do not reach the name
}

/** @type {(name: string, prefix: string) => void} */
export function lookAt(name, prefix) {
  const same = name === sought?.name && prefix === sought.prefix;
  sought = { name, prefix };
  if (same) loader.refresh();
  else loader.restart();
}

/** @param {Status} status */
export function setPeer(status) {
  peer = status;
  byID("record-hint").hidden = status.bucket_size > 0;
  byID("bucket-hint").hidden = !status.bucket_size;
}

export const refresh = () => loader.refresh();

window.addEventListener("resize", refresh);
