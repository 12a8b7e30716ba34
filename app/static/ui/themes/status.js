// Stations by mode status: whether their state has just changed.

import { clamp, countBelow } from "../core/numbers.js";
import { BLUE, GREY, ORANGE, VERMILION } from "../core/palette.js";
import { formatDuration, formatTime, HOUR, instant, MINUTE, SECOND } from "../core/time.js";
import { latenessOf } from "../data/networks.js";
import { readStates, runAt, statesSpan } from "../data/states.js";
import { ABSENT, legend, mark } from "../map/marks.js";

const CHANGED = mark("diamond", 7.5, VERMILION);
const RECENT = mark("triangle", 6, ORANGE);
const STEADY = mark("circle", 4.5, BLUE);
const UNLABELLED = mark("circle", 4, "#fff", { stroke: GREY });
const MOST_SEEDED = 2000; // stations; a larger network is quicker to wait for
const KEPT_CHANGES = 20;

export class StatusTheme {
  static title = "Mode status";
  #stations = new Map();

  constructor(page, isLive) {
    const { network } = page;
    Object.assign(this, { network, isLive });
    // For daily data, these are the classes of the process `status`.
    this.now = network.isFast ? Math.max(10 * SECOND, network.interval) : network.interval;
    this.recent = network.isFast ? 5 * MINUTE : 30 * network.interval;
    this.needs = { filters: ["evaluate"], positions: network.stations <= MOST_SEEDED };
  }

  async load(time, { signal }) {
    const isWanted = !this.isLive || this.network.stations <= MOST_SEEDED || !this.network.isFast;
    const span = this.isLive ? [time, this.network.end] : statesSpan(this.network, time);
    const found = isWanted ? await readStates(this.network, [span[0] - 2 * this.recent, span[1]], signal) : new Map();
    this.#stations = found;
    this.hasModels = [...found.values()].some((runs) => runs.model);
    return span;
  }

  receive(data, hear) {
    for (const { station, time } of data.series ?? []) this.#own(station).heard = hear(station, instant(time.at(-1)));
    for (const { station, time, states, changes, departures = [] } of data.segmentations ?? []) {
      const [own, last] = [this.#own(station), instant(time.at(-1))];
      hear(station, last);
      if (!(last < own.end.at(-1))) Object.assign(own, { start: [-Infinity], end: [last], states: [states.at(-1)] });
      if (!changes.length && !departures.length) continue;
      const times = [...own.changed, ...[...changes, ...departures].map((change) => instant(change.time))];
      own.changed = times.sort((one, other) => one - other).slice(-KEPT_CHANGES);
    }
  }

  #own(code) {
    if (!this.#stations.has(code)) this.#stations.set(code, { start: [], end: [], states: [], changed: [] });
    return this.#stations.get(code);
  }

  look(code, time) {
    const runs = this.#stations.get(code);
    const run = runs ? runAt(runs, time + this.network.interval / 2) : -1;
    const isFeed = this.isLive && this.network.isFast;
    const patience = isFeed
      ? 2 * latenessOf(this.network)
      : Math.max(runs?.interval ?? 0, this.network.interval) * 0.75;
    const isCurrent = run >= 0 && time - runs.end[run] < patience;
    if (!isCurrent && !(time - runs?.heard < patience)) return { mark: ABSENT, text: () => "No data" };
    if (!isCurrent || runs.states[run] === null) return { mark: UNLABELLED, text: () => "Not labelled" };
    const change = runs.changed[countBelow(runs.changed, time + this.network.interval / 2) - 1];
    // A live change is announced once its labels are final.
    const age = time - change + this.network.interval / 2 - (this.isLive ? 10 * this.network.interval : 0);
    const since = () => formatTime(change, this.network.interval).slice(this.network.isFast && age < HOUR ? 11 : 0);
    const text = () => `State ${runs.states[run]}${change ? `, changed ${since()}` : ""}`;
    if (!(age < this.recent + this.network.interval)) return { mark: STEADY, text };
    return { mark: age < this.now ? CHANGED : RECENT, text, weight: 1 / clamp(age, 1, Infinity) };
  }

  legend(looks) {
    const now = this.isLive ? "just now" : this.now === 24 * HOUR ? "that day" : `within ${formatDuration(this.now)}`;
    const classes = [
      [CHANGED, `Changed ${now}`],
      [RECENT, `Changed within ${formatDuration(this.recent)}`],
      [STEADY, "No change"],
      [UNLABELLED, "Not labelled"],
      [ABSENT, "No data"],
    ];
    return legend(classes.map(([sign, text]) => [sign, text, looks.filter((one) => one.mark === sign).length]));
  }
}
