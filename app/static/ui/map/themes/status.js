// The theme that shows each station's mode status: whether its state has just changed.

import { countBelow } from "../../core/numbers.js";
import { BLUE, GREY, ORANGE, VERMILION } from "../../core/palette.js";
import { DAY, formatDuration, formatTime, formatTimeOfDay, HOUR, instant, MINUTE, SECOND } from "../../core/time.js";
import { allowedLag } from "../../data/networks.js";
import { readStates, runAt, statesSpan } from "../../data/states.js";
import { legend } from "../legend.js";
import { makeMark, NO_DATA_MARK } from "../marks.js";

const JUST_CHANGED = makeMark("diamond", 7.5, VERMILION);
const RECENTLY_CHANGED = makeMark("triangle", 6, ORANGE);
const STEADY = makeMark("circle", 4.5, BLUE);
const UNLABELLED = makeMark("circle", 4, "#fff", { stroke: GREY });
const MOST_PRELOADED_STATIONS = 2000; // live; a larger high-rate network is quicker to wait for
const MOST_KEPT_CHANGES = 20; // of a live station
const LIVE_LAG_EPOCHS = 10; // a live change is announced once its labels are final

/** After a load, `hasModels` tells whether any station has one. */
export class StatusTheme {
  static title = "Mode status";
  #runsByCode = new Map();
  #reading = null; // the request that the server is working on, as {span, answer}

  constructor(page, isLive) {
    const { network } = page;
    this.network = network;
    this.pageSignal = page.signal;
    this.isLive = isLive;
    // The ages up to which a change is new, and recent. For daily data, these are the classes of the process `status`.
    this.newAge = network.isHighRate ? Math.max(10 * SECOND, network.interval) : network.interval;
    this.recentAge = network.isHighRate ? 5 * MINUTE : 30 * network.interval;
    this.liveNeeds = { filters: ["evaluate"], positions: network.stations <= MOST_PRELOADED_STATIONS };
  }

  async load(time, { signal }) {
    const { network } = this;
    const isQuickerToWait = this.isLive && network.isHighRate && network.stations > MOST_PRELOADED_STATIONS;
    const { span, answer } = isQuickerToWait
      ? { span: [time, network.end], answer: new Map() }
      : await this.#readingOf(time, signal);
    const runsByCode = await answer;
    signal.throwIfAborted();
    this.#runsByCode = runsByCode;
    this.hasModels = [...runsByCode.values()].some((runs) => runs.model);
    return span;
  }

  receive(data, noteEpoch) {
    for (const { station, time } of data.series ?? []) {
      this.#runsOf(station).lastPosition = noteEpoch(station, instant(time.at(-1)));
    }
    for (const labels of data.segmentations ?? []) {
      const lastLabelled = instant(labels.time.at(-1));
      noteEpoch(labels.station, lastLabelled);
      this.#takeLabels(labels, lastLabelled);
    }
  }

  lookOf(code, time) {
    const runs = this.#runsByCode.get(code);
    if (!runs) return { mark: NO_DATA_MARK, text: () => "No data" };
    const run = runAt(runs, time + this.network.interval / 2);
    const longestLag = this.#longestLag(runs);
    const hasLabel = run >= 0 && time - runs.end[run] < longestLag;
    const hasPosition = time - runs.lastPosition < longestLag;
    if (!hasLabel && !hasPosition) return { mark: NO_DATA_MARK, text: () => "No data" };
    if (!hasLabel || runs.states[run] === null) return { mark: UNLABELLED, text: () => "Not labelled" };
    return this.#labelledLook(runs.states[run], runs.changed, time);
  }

  legend(looks) {
    const classes = [
      { mark: JUST_CHANGED, text: `Changed ${this.#newAgeText()}` },
      { mark: RECENTLY_CHANGED, text: `Changed within ${formatDuration(this.recentAge)}` },
      { mark: STEADY, text: "No change" },
      { mark: UNLABELLED, text: "Not labelled" },
      { mark: NO_DATA_MARK, text: "No data" },
    ];
    return legend(
      classes.map(({ mark, text }) => ({ mark, text, count: looks.filter((look) => look.mark === mark).length })),
    );
  }

  /**
   * Returns a request whose span holds a time. There is only one at a time, and it is not aborted, because the server
   * would go on labelling all the same.
   */
  async #readingOf(time, signal) {
    while (this.#reading) {
      const [from, to] = this.#reading.span;
      if (from <= time && time <= to) return this.#reading;
      await Promise.allSettled([this.#reading.answer]);
      signal.throwIfAborted();
    }
    const [from, to] = this.isLive ? [time, this.network.end] : statesSpan(this.network, time);
    const answer = readStates(this.network, [from - 2 * this.recentAge, to], this.pageSignal).finally(() => {
      this.#reading = null;
    });
    this.#reading = { span: [from, to], answer };
    return this.#reading;
  }

  #runsOf(code) {
    if (!this.#runsByCode.has(code)) this.#runsByCode.set(code, { start: [], end: [], states: [], changed: [] });
    return this.#runsByCode.get(code);
  }

  /** Keeps a live station's latest state, as its only run, and the times of its last changes. */
  #takeLabels({ station, states, changes, departures = [] }, lastLabelled) {
    const runs = this.#runsOf(station);
    const isOutOfDate = lastLabelled < runs.end.at(-1);
    if (!isOutOfDate) {
      runs.start = [-Infinity];
      runs.end = [lastLabelled];
      runs.states = [states.at(-1)];
    }
    if (!changes.length && !departures.length) return;
    const newTimes = [...changes, ...departures].map((change) => instant(change.time));
    const times = [...runs.changed, ...newTimes].sort((one, other) => one - other);
    runs.changed = times.slice(-MOST_KEPT_CHANGES);
  }

  /** Returns how far a station's last epoch may be behind the time that is shown. */
  #longestLag(runs) {
    if (this.isLive && this.network.isHighRate) return 2 * allowedLag(this.network);
    return 0.75 * Math.max(runs.interval ?? 0, this.network.interval);
  }

  #labelledLook(state, changeTimes, time) {
    const { interval, isHighRate } = this.network;
    const epochEnd = time + interval / 2;
    const lastChange = changeTimes[countBelow(changeTimes, epochEnd) - 1];
    if (lastChange === undefined) return { mark: STEADY, text: () => `State ${state}` };

    const age = epochEnd - lastChange - (this.isLive ? LIVE_LAG_EPOCHS * interval : 0);
    const formatChange = isHighRate && age < HOUR ? formatTimeOfDay : formatTime;
    const text = () => `State ${state}, changed ${formatChange(lastChange, interval)}`;
    if (age >= this.recentAge + interval) return { mark: STEADY, text };
    return { mark: age < this.newAge ? JUST_CHANGED : RECENTLY_CHANGED, text, weight: 1 / Math.max(age, 1) };
  }

  #newAgeText() {
    if (this.isLive) return "just now";
    if (this.newAge === DAY) return "that day";
    return `within ${formatDuration(this.newAge)}`;
  }
}
