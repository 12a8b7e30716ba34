// A station's channels, one above the other, under a band of its states.

import { fill, h } from "../core/dom.js";
import { countBelow, extent } from "../core/numbers.js";
import { FAINT, INK, stateColour } from "../core/palette.js";
import { formatTime } from "../core/time.js";
import { runAt } from "../data/states.js";
import { chart, padded, verticalLine } from "./chart.js";
import { extentWithoutSpikes, paintDots, paintLine, piecesOf, rowsIn } from "./traces.js";

const MOST_CHANGE_LINES = 60;
const PLAIN = "#41566b";

export class Panels {
  /** `series` and `behind` are in the units shown. `marks` are {from, to, colour, label}. */
  content = { series: null, behind: null, runs: null, marks: [] };
  #readout = h("p", { class: "readout" });

  constructor(view, network, channels, { height, hasTimes = true, ...options }, signal) {
    Object.assign(this, { view, network });
    const shared = { ...options, onCursor: (time) => this.#read(time) };
    const band = {
      title: "State",
      height: 24,
      isBand: true,
      hasTimes: false,
      range: () => [0, 1],
      draw: (canvas) => this.#band(canvas),
    };
    this.band = chart(view, { ...shared, ...band, yAxis: { splits: () => [] } }, signal);

    this.charts = channels.map((name, at) => {
      const own = { title: network.unit.after(name), height, hasTimes: hasTimes && at === channels.length - 1 };
      return chart(
        view,
        { ...shared, ...own, range: () => this.#range(at), draw: (canvas) => this.#draw(canvas, at) },
        signal,
      );
    });
    this.element = h(
      "div",
      { class: "panels" },
      this.#readout,
      [this.band, ...this.charts].map((one) => one.element),
    );
    this.show({});
  }

  show(changes) {
    Object.assign(this.content, changes);
    this.band.element.hidden = !this.content.runs?.states.some((state) => state !== null);
    for (const one of [this.band, ...this.charts]) one.update();
  }

  #range(at) {
    const extents = [this.content.series, this.content.behind].filter(Boolean).flatMap(({ time, columns }) => {
      const rows = [countBelow(time, this.view.from), countBelow(time, this.view.to)];
      // At a high rate, the lone peak is the signal.
      return (this.network.isFast ? extent : extentWithoutSpikes)(columns[at], ...rows).filter(Number.isFinite);
    });
    return padded(extent(extents));
  }

  #band({ context, height, width, x }) {
    const { runs } = this.content;
    const shown = [];
    for (let run = runs ? countBelow(runs.end, this.view.from) : 0; runs?.start[run] <= this.view.to; run++) {
      const [left, right] = [x(runs.start[run] - runs.interval / 2), x(runs.end[run] + runs.interval / 2)];
      const [state, last] = [runs.states[run], shown.at(-1)];
      if (last?.state === state && left - last.right < 3) last.right = right;
      else shown.push({ left, right, state });
    }
    Object.assign(context, { textAlign: "center", textBaseline: "middle", font: "bold 11px system-ui, sans-serif" });
    for (const { left, right, state } of shown) {
      context.fillStyle = stateColour(state);
      context.fillRect(left, 0, Math.max(right - left, 1), height);
      const [from, to] = [Math.max(left, 0), Math.min(right, width)];
      context.fillStyle = [1, 3, 4, 7].includes(state % 10) ? "#000" : "#fff";
      if (to - from > 11 && state !== null) context.fillText(state, (from + to) / 2, height / 2 + 1);
    }
  }

  #draw(canvas, at) {
    const [{ series, behind, runs, marks }, { from, to }] = [this.content, this.view];
    const { context, width, height, x } = canvas;
    for (const mark of marks) {
      const [left, right] = [x(mark.from), x(mark.to)];
      context.fillStyle = mark.colour;
      context.fillRect(left, 0, Math.max(right - left, 2), height);
      context.fillStyle = INK;
      if (at === 0 && mark.label && right > 0) context.fillText(mark.label, Math.max(left, 0) + 4, height - 16);
    }
    const changed = runs?.changed.filter((time) => time >= from && time <= to) ?? [];
    if (changed.length <= MOST_CHANGE_LINES) {
      for (const time of changed) verticalLine(canvas, time - runs.interval / 2, FAINT, [3, 3]);
    }
    if (behind)
      paintLine(canvas, behind.time, behind.columns[at], [...rowsIn(behind.time, from, to), FAINT], behind.gap);
    if (!series) return;
    const spacing = (width * this.network.interval) / (to - from);
    context.lineWidth = spacing > 0.5 ? 1.4 : 1;
    for (const piece of piecesOf(series.time, rowsIn(series.time, from, to), runs, PLAIN)) {
      if (this.network.isFast) paintLine(canvas, series.time, series.columns[at], piece, series.gap);
      if (this.network.isFast && spacing < 8) continue;
      paintDots(canvas, series.time, series.columns[at], piece, spacing > 4 ? 2.6 : spacing > 0.7 ? 1.6 : 1);
    }
  }

  #read(time) {
    const { series, runs } = this.content;
    if (time === null || !series?.time.length) return void fill(this.#readout);
    const next = Math.min(countBelow(series.time, time), series.time.length - 1);
    const row = time - series.time[next - 1] < series.time[next] - time ? next - 1 : next;
    const { factor, format } = this.network.unit;
    const shown = (value) => format(value === null ? null : value / factor);
    const values = series.channels.map((name, at) => `${name} ${shown(series.columns[at][row])}`);
    const run = runs ? runAt(runs, series.time[row]) : -1;
    const state =
      run >= 0 && series.time[row] <= runs.end[run] && runs.states[run] !== null && `state ${runs.states[run]}`;
    fill(
      this.#readout,
      [formatTime(series.time[row], this.network.interval), ...values, state].filter(Boolean).join("  ·  "),
    );
  }
}

/** In the units shown, less `zero(channel's number, time)`. */
export function inUnits(series, network, zero) {
  const { factor } = network.unit;
  const columns = series.columns.map((column, at) =>
    column.map((value, row) => (value === null ? null : (value - zero(at, series.time[row])) * factor)),
  );
  return { ...series, columns };
}

/** Positions are drawn from their first value, as the server draws them. */
export const zerosOf = (series, network) =>
  series.columns.map((column) => (network.quantity === "displacement" && column.find((value) => value !== null)) || 0);
