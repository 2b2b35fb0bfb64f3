// The peer's HTTP API. Parameters are bytes; see bytes.js.

import { fromJSON, toURL } from "./bytes.js";
import { authorization } from "./token.js";

/** @typedef {Record<string, string | number | boolean>} Parameters those that are empty, 0 or false are left out */
/** @typedef {{name?: string, name_base64?: string, publisher: string, host: string}} KeyJSON */
/** @typedef {{name: string, publisher: string, host: string, id: string}} Key */
/** @typedef {Key & {live: boolean, left: (Key | null)[], right: (Key | null)[]}} GraphNode */
/** @typedef {{name: string, value: string, publisher: string, folder?: boolean, seq?: string, expires?: string}} Row */
/** @typedef {{rows: Row[], cursor: string | null, missing: string[], partial?: boolean, count?: number, trace?: {hops: number, path: string[]}}} Listing */
/** @typedef {{id: string, self: boolean, health: "ok" | "silent" | "lost", hosted: number | null}} Member */
/** @typedef {{prefix: string, behind: number | null, kept: number, short_bytes: number, fault?: string}} Mirror */
/**
 * @typedef {{id: string, version: string, network: string, placement: string, replicas: number, bucket_size: number,
 *   client: boolean, ready: boolean, fault?: string, waiting?: string, catching_up: boolean,
 *   degraded: number, no_quorum: number, absent: string[], outbox: number, set_aside: number,
 *   mirrors?: Mirror[], queued?: {name?: string, name_base64?: string}[],
 *   kind: string, role?: string, publisher?: string, reads_need_token: boolean}} Status
 */

/** The peer answers, but not without its token. */
export class LockedError extends Error {}

/** The question itself is wrong, as a bad pattern is. */
export class InvalidError extends Error {}

const noAnswer = "The peer does not answer. The page goes on by itself when it is back.";

// A page would rather show an error soon, and ask again.
const timeout = "15s";

/** @type {(path: string, parameters: Parameters) => string} */
function url(path, parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return `v1/${path}?${given.map(([key, value]) => `${key}=${toURL(String(value))}`).join("&")}`;
}

/**
 * Returns each line of the answer, parsed.
 * @type {(path: string, parameters: Parameters, signal: AbortSignal) => Promise<any[]>}
 */
async function getLines(path, parameters, signal) {
  const unanswered = () => Promise.reject(new Error(noAnswer));
  const response = await fetch(url(path, { ...parameters, timeout }), { signal, headers: authorization() }).catch(unanswered);
  if (response.status === 401) throw new LockedError("This page needs the token. Open the link that “skipgraph status” prints.");
  const lines = parseLines(await response.text().catch(unanswered));
  const error = lines?.at(-1)?.error;
  if (typeof error === "string") throw response.status === 400 ? new InvalidError(error) : new Error(error);
  if (!response.ok || !lines) throw new Error(`${noAnswer} (Something in between, such as a proxy, answered with status ${response.status}.)`);
  return lines;
}

/** @param {string} text */
function parseLines(text) {
  try {
    return text.trimEnd().split("\n").map((line) => JSON.parse(line));
  } catch {
    return null;
  }
}

/** @type {(path: string, parameters: Parameters, signal: AbortSignal) => Promise<any>} */
const get = async (path, parameters, signal) => (await getLines(path, parameters, signal))[0];

/** @type {(signal: AbortSignal) => Promise<Status>} */
export const status = (signal) => get("status", {}, signal);

/** @type {(signal: AbortSignal) => Promise<{peers: Member[], lost: Member[]}>} */
export const peers = (signal) => get("peers", {}, signal);

/** @type {(parameters: Parameters, signal: AbortSignal) => Promise<Listing>} */
export async function list(parameters, signal) {
  const rows = await getLines("records", parameters, signal);
  const trailer = rows.pop();
  if ("publisher" in trailer || "folder" in trailer) throw new Error(noAnswer); // it broke off after a row
  return { ...trailer, rows: rows.map((row) => ({ ...row, name: fromJSON(row.name, row.name_base64), value: fromJSON(row.value, row.value_base64) })) };
}

/** @type {(key: KeyJSON) => Key} */
function keyOf({ name: text, name_base64, publisher, host }) {
  const name = fromJSON(text, name_base64);
  return { name, publisher, host, id: `${host} ${publisher} ${name}` };
}

/** @type {(parameters: Parameters, signal: AbortSignal) => Promise<GraphNode[]>} */
export async function nodes(parameters, signal) {
  /** @type {{nodes: (KeyJSON & {live: boolean, left: (KeyJSON | null)[], right: (KeyJSON | null)[]})[]}} */
  const graph = await get("graph", parameters, signal);
  const keysOf = (/** @type {(KeyJSON | null)[]} */ keys) => keys.map((key) => key && keyOf(key));
  return graph.nodes.map((node) => ({ ...keyOf(node), live: node.live, left: keysOf(node.left), right: keysOf(node.right) }));
}

const reconnectMilliseconds = 2000;

/**
 * Reads server-sent events until the stream ends. An EventSource cannot send the token.
 * @type {(address: string, changed: () => void, signal: AbortSignal) => Promise<void>}
 */
async function readEvents(address, changed, signal) {
  const response = await fetch(address, { signal, headers: authorization() });
  if (!response.ok || !response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop() ?? "";
    if (lines.some((line) => /^event: (put|delete|synced)$/.test(line))) changed();
  }
}

/** @type {typeof readEvents} */
async function keepReading(address, changed, signal) {
  while (!signal.aborted) {
    await readEvents(address, changed, signal).catch(() => {}); // the poll reports what is wrong
    await new Promise((resume) => setTimeout(resume, reconnectMilliseconds));
  }
}

/** @type {{address: string, end: AbortController} | null} */
let stream = null;

/**
 * Calls changed whenever names within the bounds may have changed. It ends the watch before it.
 * @param {Parameters | null} bounds null for no watch
 * @param {() => void} changed
 */
export function watch(bounds, changed) {
  const address = bounds && url("watch", { ...bounds, "names-only": true, initial: true });
  if (address === stream?.address) return;
  stream?.end.abort();
  stream = address ? { address, end: new AbortController() } : null;
  if (stream) void keepReading(stream.address, changed, stream.end.signal);
}
