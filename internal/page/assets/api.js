// The peer's HTTP API. Parameters are bytes; see bytes.js.

import { fromJSON, toURL } from "./bytes.js";

// A page would rather show an error soon, and ask again.
const timeout = "15s";

function url(path, parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return `v1/${path}?${given.map(([key, value]) => `${key}=${toURL(String(value))}`).join("&")}`;
}

async function get(path, parameters, signal) {
  const response = await fetch(url(path, { ...parameters, timeout }), { signal }).catch(() => {
    throw new Error("The peer does not answer. If its daemon was restarted, `skipgraph status` prints the page's new address.");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

export const status = async (signal) => (await get("status", {}, signal)).json();

export const peers = async (signal) => (await get("peers", {}, signal)).json();

// list returns a listing's trailer, with its rows.
export async function list(parameters, signal) {
  const text = await (await get("records", parameters, signal)).text();
  const rows = text.trimEnd().split("\n").map((line) => JSON.parse(line));
  const trailer = rows.pop();
  if (trailer.error) throw new Error(trailer.error);
  return { ...trailer, rows: rows.map((row) => ({ ...row, name: fromJSON(row, "name"), value: fromJSON(row, "value") })) };
}

function keyOf(key) {
  if (!key) return null;
  const name = fromJSON(key, "name");
  return { name, host: key.host, id: `${key.host} ${key.publisher} ${name}` };
}

export async function nodes(parameters, signal) {
  const graph = await (await get("graph", parameters, signal)).json();
  return graph.nodes.map((node) => ({ ...keyOf(node), live: node.live, left: node.left.map(keyOf), right: node.right.map(keyOf) }));
}

let stream = null;

// watch calls changed whenever names within the bounds may have changed. It ends
// the watch before it, and null bounds begin no other.
export function watch(bounds, changed) {
  const address = bounds && url("watch", { ...bounds, "names-only": true, initial: true });
  if (address === stream?.address) return;
  stream?.source.close();
  stream = address && { address, source: new EventSource(address) };
  for (const type of ["put", "delete", "synced"]) stream?.source.addEventListener(type, changed);
}
