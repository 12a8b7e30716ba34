// Reads and writes users' decisions, which force a step, forbid one, or mask a span of a station's series.
//
// A decision is the API's document, with `time`, `end` and `updated` as instants. `end` may be null.

import { path } from "../api/http.js";
import { call, getAll } from "../api/requests.js";
import { DAY, formatPeriod, instant, iso } from "../core/time.js";

const GAP_INTERVALS = 1.5; // epochs that are further apart have a gap between them
const NOUNS = { force: "forced step", forbid: "ban on changes", mask: "mask" };

const routeOf = (networkId) => path`networks/${networkId}/steps`;

const decisionOf = (described) => ({
  ...described,
  time: instant(described.time),
  end: described.end === null ? null : instant(described.end),
  updated: instant(described.updated),
});

/** Reads one station's decisions, in order of time. */
export async function readDecisions(networkId, code, signal) {
  const decisions = await getAll(routeOf(networkId), "steps", { station: code, action: "force,forbid,mask" }, signal);
  return decisions.map(decisionOf);
}

/** Stores a decision, and returns it as it was stored. With no `id`, it is a new one. */
export async function saveDecision(networkId, { id, station, action, time, end, note }) {
  const fields = { time: iso(time), end: end === null ? null : iso(end), note: note || null };
  const saving = id
    ? call(routeOf(networkId) + path`/${id}`, { method: "PATCH", role: "write", json: fields })
    : call(routeOf(networkId), { method: "POST", role: "write", json: { station, action, ...fields } });
  return decisionOf(await saving);
}

export const deleteDecision = (networkId, id) =>
  call(routeOf(networkId) + path`/${id}`, { method: "DELETE", role: "write" });

/** Returns the decision that forbids one of a station's changes, for as long as that lasts. */
export function forbidding(change, interval) {
  const firstEpoch = instant(change.time);
  const previousEpoch = instant(change.previous_time);
  const end = change.end ? instant(change.end) : null;
  // After a gap, the change may have happened at any time in it.
  const followsGap = firstEpoch - previousEpoch > GAP_INTERVALS * interval;
  if (followsGap) return { action: "forbid", time: previousEpoch + interval, end: end ?? firstEpoch };
  return { action: "forbid", time: firstEpoch, end };
}

/** Returns the decision that masks or forbids all from one epoch to another. Daily epochs take their whole days. */
export function overEpochs(action, first, last, { isDaily }) {
  if (!isDaily) return { action, time: first, end: last };
  const startOfDay = (time) => Math.floor(time / DAY) * DAY;
  return { action, time: startOfDay(first), end: startOfDay(last) + DAY - 1 };
}

/** Names a decision, such as "the mask of 2017-01-01 to 2017-02-28". */
export const decisionName = ({ action, time, end }, interval) =>
  `the ${NOUNS[action]} of ${formatPeriod(time, end ?? time, interval)}`;
