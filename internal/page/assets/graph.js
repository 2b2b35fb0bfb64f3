// Searches for a name, and shows the skip graph around it.

import * as api from "./api.js";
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
  const limit = columnsThatFit(width);
  // A search comes from the left, so half of the picture lies there.
  const namesBefore = Math.max(1, Math.floor(limit / 2 / (peer.replicas || 1)));
  const [search, before] = await Promise.all([
    api.list({ gte: name, limit: 1, "names-only": true, trace: true }, signal),
    name && api.list({ lt: name, reverse: true, limit: namesBefore, "names-only": true }, signal),
  ]);
  const nodes = await api.nodes({ gte: before?.rows?.at(-1)?.name ?? name, limit }, signal);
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
  update(drawing, draw({ nodes, name, prefix, hosts }, width));
}

export function lookAt(name, prefix) {
  const same = name === sought?.name && prefix === sought.prefix;
  sought = { name, prefix };
  if (same) loader.refresh();
  else loader.restart();
}

export function setPeer(status) {
  peer = status;
}

window.addEventListener("resize", () => loader.refresh());
