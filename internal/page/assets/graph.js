// Searches for a name, and shows the skip graph around it.

import * as api from "./api.js";
import { startAround } from "./buckets.js";
import { toText } from "./bytes.js";
import { byID, count, html, update } from "./dom.js";
import { columnsThatFit, draw } from "./drawing.js";
import { badge } from "./hosts.js";
import { Loader } from "./loader.js";

const drawing = byID("drawing");
const loader = new Loader(load);

let peer = null; // its status
let sought = null;

async function load(signal) {
  const width = drawing.clientWidth;
  if (!peer || !sought || width === 0) return;
  const { name, prefix } = sought;
  const inBuckets = peer.bucket_size > 0;
  // However narrow, the picture reaches the bucket of the name, which is its second.
  const limit = Math.max(columnsThatFit(width), inBuckets ? 2 * peer.replicas : 0);
  const [search, start] = await Promise.all([
    api.list({ gte: name, limit: 1, "names-only": true, trace: true }, signal),
    inBuckets ? startAround(name, peer.bucket_size, signal) : recordsBefore(name, limit, signal),
  ]);
  const nodes = await api.nodes({ gte: start, limit }, signal);
  if (nodes.length === 0) {
    update(byID("route"));
    update(drawing, html("p", { class: "empty" }, "The graph appears here once there are records."));
    return;
  }
  const hosts = [peer.id, ...search.trace.path];
  update(byID("route"),
    html("span", { class: "sought" }, "Search for ", html("code", {}, toText(name))),
    html("span", { class: "hops" }, hosts.map(badge)),
    html("b", {}, count(search.trace.hops, "hop")));
  update(drawing, draw({ nodes, name, prefix, hosts, inBuckets }, width));
}

/**
 * Finds where a picture of records begins. A search comes from the left, so half of it lies there.
 * @param {string} name
 * @param {number} columns
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
async function recordsBefore(name, columns, signal) {
  const limit = Math.max(1, Math.floor(columns / 2 / (peer.replicas || 1)));
  const before = name && (await api.list({ lt: name, reverse: true, limit, "names-only": true }, signal));
  return before?.rows?.at(-1)?.name ?? name;
}

export function lookAt(name, prefix) {
  const same = name === sought?.name && prefix === sought.prefix;
  sought = { name, prefix };
  if (same) loader.refresh();
  else loader.restart();
}

export function setPeer(status) {
  peer = status;
  byID("record-hint").hidden = status.bucket_size > 0;
  byID("bucket-hint").hidden = !status.bucket_size;
}

window.addEventListener("resize", () => loader.refresh());
