import * as api from "./api.js";
import { byID } from "./dom.js";
import * as graph from "./graph.js";
import { lookOf } from "./hosts.js";
import { Loader } from "./loader.js";
import { showMembers, showState, showStatus } from "./members.js";
import * as names from "./names.js";

// A frozen daemon accepts a request, and never answers it.
const offlineMilliseconds = 6000;

let memberCount = 0;
let hybrid = false;

const members = new Loader(byID("members-mark"), async (signal) => {
  const answer = await api.peers(signal);
  showMembers(answer, hybrid);
  memberCount = answer.peers.length;
});

async function poll() {
  const status = await api.status(AbortSignal.timeout(offlineMilliseconds)).catch((error) => {
    showState("offline", error instanceof api.LockedError ? "needs the token" : "");
    return null;
  });
  if (status) showStatus(status);
  if (status?.network === "") return; // it has yet to learn which one it joins
  if (status) {
    hybrid = status.replicas > 0;
    graph.setPeer(status);
  }
  // An offline peer is asked too, so that each part finds out that it is stale.
  for (const part of [names, graph, members]) part.refresh();
}

async function keepPolling() {
  if (!document.hidden) await poll();
  // A poll asks every member, so a large network is polled less often.
  setTimeout(keepPolling, Math.max(2000, 50 * memberCount));
}

// Letters are given out on first sight. Seeing the members first gives them the first
// letters, and is worth a moment's wait.
const letters = api.peers(AbortSignal.timeout(1000)).then(({ peers }) => {
  for (const member of [...peers.filter((member) => member.self), ...peers]) lookOf(member.id);
});
await letters.catch(() => {}); // the poll reports what is wrong
void keepPolling();
names.start(graph.lookAt);
