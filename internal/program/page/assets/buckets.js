// In a network with buckets, a node of the graph is a replica of a bucket, and
// bears the name at which that bucket begins.

import * as api from "./api.js";

/** The name of the first bucket, which comes before all names. */
export const firstBucket = "\0";

// The most nodes that the API gives at once.
const mostNodes = 1024;

/**
 * Finds where a picture of the buckets around a name begins: at the bucket before the one that holds it.
 * @param {string} name
 * @param {number} size the network's bucket size
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
export async function startAround(name, size, signal) {
  const [next] = await api.nodes({ gt: name || firstBucket, limit: 1 }, signal);
  const holder = next ? nameLeftOf(next) : await lastBucket(size, signal);
  const [first] = await api.nodes({ gte: holder, limit: 1 }, signal);
  return nameLeftOf(first);
}

/**
 * Left of the first bucket lie the anchors, which have no name.
 * @param {{left: ({name: string} | null)[]} | undefined} node
 * @returns {string}
 */
const nameLeftOf = (node) => node?.left[0]?.name || firstBucket;

/**
 * The graph is read only forwards, so this starts from a record that the last bucket has no room for.
 * @param {number} size
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
async function lastBucket(size, signal) {
  const { rows } = await api.list({ reverse: true, limit: size + 1, "names-only": true }, signal);
  const nodes = await api.nodes({ gte: rows[size]?.name ?? firstBucket, limit: mostNodes }, signal);
  return nodes.at(-1)?.name ?? firstBucket;
}

/**
 * Returns the column of the first replica of the bucket that holds a name, or -1.
 * @param {{name: string}[]} nodes in order
 * @param {string} name
 * @returns {number}
 */
export function columnOfBucket(nodes, name) {
  const holder = nodes.findLast((node) => node.name <= (name || firstBucket));
  return nodes.findIndex((node) => node.name === holder?.name);
}
