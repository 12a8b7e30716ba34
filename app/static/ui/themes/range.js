// Stations sized by their 3-D range, and red above a threshold (Whittier et al. 2017).

import { BLUE, INK, RED } from "../core/palette.js";
import { formatDuration, instant, SECOND } from "../core/time.js";
import { labelled, positiveNumber, row } from "../core/widgets.js";
import { latenessOf } from "../data/networks.js";
import { append, dropBefore, emptySeries, rangeAt, rangeSettings, readSeries } from "../data/series.js";
import { spanAround } from "../data/states.js";
import { ABSENT, legend, mark } from "../map/marks.js";

const EPOCHS = 120_000; // at a time
const AT_THRESHOLD = 9; // pixels; the area goes with the range
const [SMALLEST, LARGEST] = [2.5, 22];
const MARKS = Array.from({ length: 2 * LARGEST + 1 }, (_, size) => [
  mark("circle", size / 2, `${BLUE}cc`, { rank: size }),
  mark("circle", size / 2, `${RED}cc`, { stroke: INK, rank: 200 - size }),
]);

export function rangeControls(page, { window, threshold }) {
  const { factor, after } = page.network.unit;
  const [unit, name] = page.network.isFast ? [SECOND, "s"] : [86_400 * SECOND, "days"];
  const tidy = (value) => Number(value.toPrecision(6));
  const setWindow = (value) => page.change({ window: tidy((value * unit) / SECOND) });
  const setThreshold = (value) => page.change({ threshold: tidy(value / factor) });
  return row(
    labelled(`Window (${name})`, positiveNumber(tidy(window / unit), setWindow)),
    labelled(after("Threshold"), positiveNumber(tidy(threshold * factor), setThreshold)),
  );
}

export class RangeTheme {
  static title = "3-D range";
  needs = { positions: true };
  #series = new Map();

  constructor(page, isLive) {
    Object.assign(this, { network: page.network, isLive }, rangeSettings(page.network, page.parameters));
    this.controls = rangeControls(page, this);
  }

  async load(time, { signal }) {
    const { network, window } = this;
    const span = this.isLive ? [time, network.end] : spanAround(network, time, EPOCHS, 2 * window);
    const isSoonFull = this.isLive && network.isFast && network.stations > 1000;
    const found = isSoonFull ? [] : await readSeries(network, null, { span: [span[0] - window, span[1]] }, signal);
    this.#series = new Map(found.map((series) => [series.station, series]));
    return span;
  }

  receive({ series: entries }, hear) {
    for (const entry of entries) {
      if (!this.#series.has(entry.station)) this.#series.set(entry.station, emptySeries(entry.station, entry.channels));
      const series = append(this.#series.get(entry.station), entry);
      dropBefore(series, hear(entry.station, instant(entry.time.at(-1))) - this.window);
    }
  }

  #markOf(range) {
    const radius = Math.min(Math.max(AT_THRESHOLD * Math.sqrt(range / this.threshold), SMALLEST), LARGEST);
    return MARKS[Math.round(2 * radius)][Number(range > this.threshold)];
  }

  look(code, time) {
    const series = this.#series.get(code);
    // Live, a station that lags a little has its own latest window.
    const last = series?.time.at(-1);
    const end = this.isLive && time - last < latenessOf(this.network) ? last : time + this.network.interval / 4;
    const range = series ? rangeAt(series, end, this.window) : null;
    if (range === null) return { mark: ABSENT, text: () => "No data" };
    const { format, name } = this.network.unit;
    return { mark: this.#markOf(range), text: () => `Range ${format(range)} ${name}`, weight: range };
  }

  legend(looks) {
    const { factor, name } = this.network.unit;
    const size = (share) => `${Number((share * this.threshold * factor).toPrecision(4))} ${name}`;
    const tally = (test) => looks.filter(test).length;
    return legend([
      [
        this.#markOf(1.5 * this.threshold),
        `Over ${size(1)} in ${formatDuration(this.window)}`,
        tally((one) => one.weight > this.threshold),
      ],
      [this.#markOf(this.threshold / 4), `Less; this is ${size(1 / 4)}`, tally((one) => one.weight <= this.threshold)],
      [ABSENT, "No data", tally((one) => one.mark === ABSENT)],
    ]);
  }
}
