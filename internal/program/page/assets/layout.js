// Works out which lists a window of nodes is in, from their links alone.

/** @import { GraphNode, Key } from "./api.js" */

/**
 * Above the last level given, a node's neighbours are on its own host.
 * @type {(links: (Key | null)[], level: number) => Key | null}
 */
export const neighbour = (links, level) => links[Math.min(level, links.length - 1)] ?? null;

/**
 * Groups the nodes by the list that their hosts share at one level.
 * A list that a host has to itself is left out, except at level 0.
 * @type {(nodes: GraphNode[], level: number) => GraphNode[][]}
 */
function listsAt(nodes, level) {
  const groups = new Map();
  for (const node of nodes) {
    const hosts = [node, neighbour(node.left, level), neighbour(node.right, level)].flatMap((key) => (key ? [key.host] : []));
    const group = new Set(hosts.flatMap((host) => [...(groups.get(host) ?? [host])]));
    for (const host of group) groups.set(host, group);
  }
  const lists = new Set(nodes.map((node) => groups.get(node.host)));
  return [...lists].filter((hosts) => level === 0 || hosts.size > 1).map((hosts) => nodes.filter((node) => hosts.has(node.host)));
}

/**
 * Returns the lists of each level, from 0 up.
 * @param {GraphNode[]} nodes
 */
export function levelsOf(nodes) {
  const levels = [];
  for (let lists; (lists = listsAt(nodes, levels.length)).length > 0; ) {
    levels.push(lists);
    if (nodes.every((node) => levels.length >= Math.max(node.left.length, node.right.length))) break;
  }
  return levels;
}

/** @typedef {{host: string, column: number}} Stop */

/**
 * Places a search in the window. A host answers from its last node
 * before the name sought, whose column is -1 if it lies left of the window.
 * @type {(nodes: GraphNode[], hosts: string[], name: string) => Stop[]}
 */
export function stopsOf(nodes, hosts, name) {
  return hosts.map((host) => ({ host, column: nodes.findLastIndex((node) => node.host === host && node.name < name) }));
}
