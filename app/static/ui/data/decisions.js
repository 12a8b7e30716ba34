// Reads and writes users' decisions, which force a step, forbid one, or mask a span of a station's series.
//
// A decision is the API's document, with `time`, `end` and `updated` as instants. `end` may be null.

import { path } from "../api/http.js";
import { call, getAll } from "../api/requests.js";
import { instant, iso } from "../core/time.js";

const routeOf = (networkId) => path`networks/${networkId}/steps`;

/** Reads one station's decisions, in order of time. */
export async function readDecisions(networkId, code, signal) {
  const decisions = await getAll(routeOf(networkId), "steps", { station: code, action: "force,forbid,mask" }, signal);
  return decisions.map((decision) => ({
    ...decision,
    time: instant(decision.time),
    end: decision.end === null ? null : instant(decision.end),
    updated: instant(decision.updated),
  }));
}

/** Stores a decision. With no `id`, it is a new one. */
export function saveDecision(networkId, { id, station, action, time, end, note }) {
  const fields = { time: iso(time), end: end === null ? null : iso(end), note: note || null };
  if (id) return call(routeOf(networkId) + path`/${id}`, { method: "PATCH", role: "write", json: fields });
  return call(routeOf(networkId), { method: "POST", role: "write", json: { station, action, ...fields } });
}

export const deleteDecision = (networkId, id) =>
  call(routeOf(networkId) + path`/${id}`, { method: "DELETE", role: "write" });
