import * as api from "./api.js";
import * as graph from "./graph.js";
import { lookOf } from "./hosts.js";
import { Loader } from "./loader.js";
import { showMembers, showState, showStatus } from "./members.js";
import * as names from "./names.js";

// A poll asks every member, so a large network is polled less often.
const pollMilliseconds = (members) => Math.max(2000, 50 * members);

let members = 0;

const poll = new Loader(async (signal) => {
  const status = await api.status(signal).catch((error) => {
    showState("offline");
    throw error;
  });
  showStatus(status);
  if (!status.network) return; // it has yet to learn which one it joins
  graph.setPeer(status);
  names.refresh(); // and with them the graph, whose links change without any event

  const answer = await api.peers(signal);
  showMembers(answer, status.replicas > 0);
  members = answer.peers.length;
});

function keepPolling() {
  if (!document.hidden) poll.refresh();
  setTimeout(keepPolling, pollMilliseconds(members));
}

// Letters are given out on first sight. Seeing the members first keeps them the
// same from one visit to the next, and is worth a moment's wait.
const letters = api.peers(AbortSignal.timeout(1000)).then(({ peers }) => {
  for (const member of [...peers.filter((member) => member.self), ...peers]) lookOf(member.id);
});
await letters.catch(() => {}); // the poll reports what is wrong
keepPolling();
names.start(graph.lookAt);
