// Where the changes come from. Each source has a `span`, `changed` by station, and `reporting(codes, from, to)`.

import { resultOf } from "../../core/jobs.js";
import { instant } from "../../core/time.js";
import { timed } from "../../data/events.js";
import { readStates, statesSpan } from "../../data/states.js";
import { reportingOf } from "./coincidence.js";

const SAMPLES = 800;

/** Changes of state under the active models. It takes no token. */
export async function fromModels(network, time, { signal }) {
  const span = statesSpan(network, time);
  const runs = await readStates(network, span, signal);
  return {
    span,
    title: "Stations that change state",
    lacksModels: ![...runs.values()].some((one) => one.model),
    changed: new Map([...runs].map(([code, own]) => [code, own.changed])),
    reporting: (codes, from, to) => reportingOf(codes.map((code) => runs.get(code)).filter(Boolean), from, to, SAMPLES),
  };
}

/** The motions that a job of `network-changes` found, in the region that it was given. */
export async function fromScan(job, task) {
  const result = await resultOf(job, task);
  const time = result.time.map(instant);
  return {
    span: [time[0], time.at(-1)],
    title: "Stations that the scan saw move",
    result,
    events: result.events.map((event) => timed({ ...event, channels: result.channels })),
    changed: new Map(result.changes.map((one) => [one.station, one.time.map(instant)])),
    reporting: () => [time, result.reporting],
  };
}
