// Runs of one state: {start, end, states}, with `changed`, the times at which another state began.

import { get } from "../core/api.js";
import { path } from "../core/http.js";
import { countBelow } from "../core/numbers.js";
import { instant, period, SECOND } from "../core/time.js";

// Well under the server's limits, so that an answer takes seconds.
const EPOCHS = 3_000_000;
export const EPOCHS_OF_A_STATION = 500_000;

function runsOf(document) {
  const [start, end] = [document.start.map(instant), document.end.map(instant)];
  const changed = start.filter((_, run) => run > 0 && document.states[run] !== document.states[run - 1]);
  return { ...document, start, end, changed, interval: document.interval * SECOND };
}

export async function readStationStates(network, code, span, signal) {
  return runsOf(await get(path`networks/${network.id}/states/${code}`, { datetime: span && period(...span) }, signal));
}

/** By station. */
export async function readStates(network, span, signal) {
  const { stations } = await get(path`networks/${network.id}/states`, { datetime: period(...span) }, signal);
  return new Map(stations.map((one) => [one.station, runsOf(one)]));
}

/** As much of the network's span as holds so many epochs, around a time. */
export function spanAround(network, time, epochs, shortest = 0) {
  const length = Math.max((epochs / network.stations) * network.interval, shortest);
  if (network.epochs <= epochs) return [network.start, network.end + 1];
  const from = Math.max(Math.min(time - length / 4, network.end - length), network.start);
  return [from, Math.min(from + length, network.end) + 1];
}

export const statesSpan = (network, time) =>
  spanAround(network, time, Math.min(EPOCHS, EPOCHS_OF_A_STATION * Math.min(network.stations, 2) * 0.9));

/** The last run to begin by that time, or -1. */
export const runAt = (runs, time) => countBelow(runs.start, time + 0.5) - 1;

/** Takes in a live segmentation. A label overrides an earlier one of its epoch, and runs that end before `from` go. */
export function relabel(runs, { time, states }, from) {
  const half = runs.interval / 2;
  let list = runs.start.map((start, run) => [start, runs.end[run], runs.states[run]]).filter(([, end]) => end >= from);
  time.map(instant).forEach((when, row) => {
    const earlier = list
      .filter(([start]) => start < when - half)
      .map(([start, end, state]) => [start, end > when - half ? when - runs.interval : end, state]);
    const later = list
      .filter(([, end]) => end > when + half)
      .map(([start, end, state]) => [start < when + half ? when + runs.interval : start, end, state]);
    list = [];
    for (const run of [...earlier, [when, when, states[row]], ...later]) {
      const last = list.at(-1);
      if (last?.[2] === run[2] && run[0] - last[1] <= 3 * half) last[1] = run[1];
      else list.push(run);
    }
  });
  [runs.start, runs.end, runs.states] = [0, 1, 2].map((column) => list.map((run) => run[column]));
}
