// Reads stations' states, and brings them up to date from live labels.
//
// A station's `runs` are the columns {start, end, states}, with a row for each stretch of epochs in one state. They
// also have `interval`, and `changed`, the time of each change. An excursion is one change, and a forced step is one
// although the state may stay the same.

import { path } from "../api/http.js";
import { get } from "../api/requests.js";
import { countUpTo } from "../core/numbers.js";
import { instant, period, SECOND } from "../core/time.js";
import { spanAround } from "./networks.js";

// These are well under the server's limits, so that an answer takes seconds.
const MOST_LABELLED_EPOCHS = 3_000_000;
export const MOST_LABELLED_OF_A_STATION = 500_000;

function runsOf(described) {
  const start = described.start.map(instant);
  const end = described.end.map(instant);
  const changed = described.change_times.map(instant);
  return { ...described, start, end, changed, interval: described.interval * SECOND };
}

/** Reads one station's runs, and its changes with their causes. */
export async function readStationStates(network, code, span, signal) {
  return runsOf(await get(path`networks/${network.id}/states/${code}`, { datetime: period(...span) }, signal));
}

/** Reads every station's runs, as a Map by code. */
export async function readStates(network, span, signal) {
  const { stations } = await get(path`networks/${network.id}/states`, { datetime: period(...span) }, signal);
  return new Map(stations.map((described) => [described.station, runsOf(described)]));
}

/** Returns the span around a time for which a whole network's states can be read at once. */
export function statesSpan(network, time) {
  const withinStationLimit = 0.9 * MOST_LABELLED_OF_A_STATION * Math.min(network.stations, 2);
  return spanAround(network, time, Math.min(MOST_LABELLED_EPOCHS, withinStationLimit));
}

/** Returns the index of the last run to begin by that time, or -1. */
export const runAt = (runs, time) => countUpTo(runs.start, time) - 1;

/** Takes live labels into the runs. A label overrides an earlier one of its epoch. Runs that end before `from` go. */
export function relabel(runs, labels, from) {
  let list = runs.start.map((start, run) => ({ start, end: runs.end[run], state: runs.states[run] }));
  list = list.filter((run) => run.end >= from);
  labels.time.forEach((text, index) => {
    list = withLabel(list, instant(text), labels.states[index], runs.interval);
  });
  runs.start = list.map((run) => run.start);
  runs.end = list.map((run) => run.end);
  runs.states = list.map((run) => run.state);
}

/** Cuts one epoch out of a list of runs, and puts it back with this state. */
function withLabel(list, time, state, interval) {
  const epochStart = time - interval / 2;
  const epochEnd = time + interval / 2;
  const earlier = list
    .filter((run) => run.start < epochStart)
    .map((run) => (run.end > epochStart ? { ...run, end: time - interval } : run));
  const later = list
    .filter((run) => run.end > epochEnd)
    .map((run) => (run.start < epochEnd ? { ...run, start: time + interval } : run));
  return withNeighboursJoined([...earlier, { start: time, end: time, state }, ...later], interval);
}

function withNeighboursJoined(list, interval) {
  const joined = [];
  for (const run of list) {
    const last = joined.at(-1);
    const continuesLast = last?.state === run.state && run.start - last.end <= 1.5 * interval;
    if (continuesLast) last.end = run.end;
    else joined.push({ ...run });
  }
  return joined;
}
