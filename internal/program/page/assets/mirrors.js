// Words for the peer's mirrors, and for the writes that it has queued.

import { fromJSON, fromText } from "./bytes.js";
import { count } from "./dom.js";
import { quote } from "./text.js";

/** @import { Mirror, Status } from "./api.js" */

/** @param {Mirror} mirror */
export const mirrorName = ({ prefix }) => (prefix ? quote(fromText(prefix)) : "everything");

/** @type {[string, number][]} */
const units = [["day", 86400], ["hour", 3600], ["minute", 60]];

/** @param {Mirror} mirror */
export function behind({ behind: seconds }) {
  if (seconds === null) return "not yet whole";
  const [unit, length] = units.find(([, length]) => seconds >= 2 * length) ?? ["second", 1];
  return `in step ${count(Math.round(seconds / length), unit)} ago`;
}

/** @param {Status} status */
export const mirrorNotice = ({ mirrors = [] }) => mirrors.flatMap(troubles).join(" ");

/** @param {Mirror} mirror */
function troubles(mirror) {
  const { kept, short_bytes, fault } = mirror;
  return [
    kept > 0 && `keeps ${count(kept, "record")} that the network has lost`,
    short_bytes > 0 && `does not fit, by ${count(short_bytes, "byte")} or more: raise --max-storage, or mirror less`,
    fault && `cannot go on: ${fault}`,
  ].flatMap((trouble) => (trouble ? [`The mirror of ${mirrorName(mirror)} ${trouble}.`] : []));
}

/** @param {Status} status */
export function queuedNotice({ queued = [], outbox }) {
  if (queued.length === 0) return "";
  const names = queued.map(({ name, name_base64 }) => quote(fromJSON(name, name_base64))).join(", ");
  const rest = outbox > queued.length ? `, and ${(outbox - queued.length).toLocaleString("en")} more` : "";
  return `Queued until their hosts answer: ${names}${rest}.`;
}
