// Says for a moment how an action went. What stays wrong is for the notices to say.

import { byID, update } from "./dom.js";

const shownMilliseconds = 5000;

let timer = 0;

/** @param {string} message empty to remove the last one */
export function showOutcome(message) {
  update(byID("outcome"), message);
  clearTimeout(timer);
  timer = setTimeout(() => update(byID("outcome")), shownMilliseconds);
}
