// The peer's own state, and the members with their load and health.

import { byID, count, html, tell, update } from "./dom.js";
import { badge, lookOf, shortID } from "./hosts.js";
import { behind, mirrorName, mirrorNotice, queuedNotice } from "./mirrors.js";

/** @import { Member, Status } from "./api.js" */

/** @param {Status} status */
export function showStatus(status) {
  /** @type {(term: string, value: string) => HTMLElement} */
  const fact = (term, value) => html("div", {}, html("dt", {}, term), html("dd", {}, value));
  update(byID("facts"),
    status.network && fact("network", status.network),
    status.role && fact("role", status.role),
    status.publisher && status.publisher !== status.id && fact("publisher", shortID(status.publisher)),
    status.network && fact("placement", status.replicas ? `hybrid, ${count(status.replicas, "replica")}` : status.placement),
    status.bucket_size > 0 && fact("buckets", `up to ${count(status.bucket_size, "record")}`),
    (status.mirrors ?? []).map((mirror) => fact(`mirror of ${mirrorName(mirror)}`, behind(mirror))),
    status.outbox > 0 && fact("outbox", count(status.outbox, "pending write")),
    status.set_aside > 0 && fact("set aside", count(status.set_aside, "record")),
    fact(status.client ? "client" : "peer", shortID(status.id)));
  byID("metrics").hidden = status.reads_need_token; // which a link cannot send
  update(byID("version"), status.version);
  showState(status.ready ? "ready" : "waiting", status.ready ? "" : whyNotReady(status));
  tell(byID("quorum"), quorumNotice(status));
  tell(byID("mirrors"), mirrorNotice(status));
  tell(byID("queued"), queuedNotice(status));
  document.title = status.network ? `${status.network} · skipgraph` : "skipgraph";
}

/** @param {Status} status */
function whyNotReady({ fault, waiting, no_quorum, catching_up }) {
  if (fault) return fault;
  if (no_quorum > 0) return "no quorum";
  return waiting || (catching_up ? "catching up" : "");
}

/** @param {Status} status */
function quorumNotice({ degraded, no_quorum, absent }) {
  const hosts = absent.length > 0 ? ` Absent: ${absent.map(shortID).join(", ")}.` : "";
  if (no_quorum > 0) {
    return `No quorum for ${count(no_quorum, "bucket")} here: reads are partial and writes stay pending.${hosts}` +
      " If hosts are gone for good, or run on wiped or restored folders, the last resort is “skipgraph recover”.";
  }
  if (degraded > 0) return `Degraded: ${count(degraded, "bucket")} here short of a live voter.${hosts}`;
  return hosts && `Waiting for members.${hosts}`;
}

/** @type {(state: string, detail?: string) => void} */
export function showState(state, detail) {
  byID("state").className = state;
  update(byID("state"), detail || state);
}

/** @type {(answer: {peers: Member[], lost: Member[]}, hybrid: boolean) => void} */
export function showMembers({ peers, lost }, hybrid) {
  const noun = hybrid ? "replica" : "record";
  const loads = peers.map((member) => member.hosted ?? 0);
  const most = Math.max(1, ...loads);
  const all = [...peers, ...lost].map((member) => ({ ...member, ...lookOf(member.id) })).sort((a, b) => a.n - b.n);
  update(byID("member-list"), all.map((member) => card(member, most, noun)));
  // A member that does not answer holds an unknown number, which is not none.
  const answering = peers.filter((member) => member.hosted !== null).length;
  const total = `${count(loads.reduce((sum, n) => sum + n, 0), noun)} on ${count(peers.length, "member")}`;
  if (answering === 0) update(byID("load"), "No member answers");
  else update(byID("load"), answering < peers.length && "at least ", total);
}

const healthWords = { ok: "ok", silent: "no answer", lost: "declared dead" };

/** @type {(member: Member & {hue: number}, most: number, noun: string) => HTMLElement} */
function card({ id, self, health, hosted, hue }, most, noun) {
  return html("li", { class: `host ${health}`, "--hue": hue, "--share": (hosted ?? 0) / most, "data-id": id },
    badge(id),
    html("span", { class: "id", title: id }, self ? "this peer" : shortID(id)),
    html("span", { class: "health" }, healthWords[health]),
    html("span", { class: "bar", "aria-hidden": true }),
    html("span", { class: "hosted" }, hosted !== null && count(hosted, noun)));
}
