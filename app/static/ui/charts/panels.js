// A station's channels as charts one above the other, under a band of its states and a readout of the cursor.

import { countBelow, extent } from "../core/numbers.js";
import { FAINT, INK, stateColour, textColourOn } from "../core/palette.js";
import { formatTime } from "../core/time.js";
import { kindText } from "../data/change-text.js";
import { runAt } from "../data/states.js";
import { fill, h } from "../widgets/dom.js";
import { changesInView, paintChangeLabels, paintChanges, paintMasks } from "./change-marks.js";
import { makeChart, padded } from "./chart.js";
import { paintDots, paintLine, piecesByState, rowsInView } from "./traces.js";

const LABEL_ROOM = 0.1; // of the first channel's range, which is kept free for the kinds of the changes
const UNLABELLED_COLOUR = "#41566b";

/** Draws the content that it is given. It loads nothing. */
export class Panels {
  /**
   * `series` is in the unit that is shown, and so is `behind`, which is drawn faintly. `runs` are its states and
   * changes. `marks` are shaded periods, each {from, to, colour, label}, and `masks` are hatched, each {time, end}.
   */
  #content = { series: null, behind: null, runs: null, marks: [], masks: [] };
  #readout = h("p", { class: "readout" });

  /** The options are those of `makeChart`. Only the last channel has times below it. */
  constructor(view, network, channels, { height, hasTimes = true, ...options }, signal) {
    this.view = view;
    this.network = network;
    const shared = { ...options, onCursor: (time) => this.#showReadout(time) };
    const bandOptions = {
      ...shared,
      title: "State",
      height: 24,
      isBand: true,
      hasTimes: false,
      yAxis: { splits: () => [] },
      range: () => [0, 1],
      draw: (canvas) => this.#drawBand(canvas),
    };
    this.band = makeChart(view, bandOptions, signal);
    const channelCharts = channels.map((name, channel) => {
      const channelOptions = {
        ...shared,
        title: network.unit.label(name),
        height,
        hasTimes: hasTimes && channel === channels.length - 1,
        range: () => this.#rangeOf(channel),
        draw: (canvas) => this.#drawChannel(canvas, channel),
      };
      return makeChart(view, channelOptions, signal);
    });
    this.charts = [this.band, ...channelCharts];
    const chartElements = this.charts.map((chart) => chart.element);
    this.element = h("div", { class: "panels" }, this.#readout, chartElements);
    this.show({});
  }

  /** Changes parts of the content, and draws it. */
  show(changes) {
    Object.assign(this.#content, changes);
    const hasStates = this.#content.runs?.states.some((state) => state !== null);
    this.band.element.hidden = !hasStates;
    for (const chart of this.charts) chart.update();
  }

  #rangeOf(channel) {
    const { series, behind, runs } = this.#content;
    // At a high rate, the lone peak is the signal.
    const extentOf = this.network.isHighRate ? extent : extentWithoutSpikes;
    const ends = [series, behind].filter(Boolean).flatMap(({ time, columns }) => {
      const first = countBelow(time, this.view.from);
      const stop = countBelow(time, this.view.to);
      return extentOf(columns[channel], first, stop).filter(Number.isFinite);
    });
    const [low, high] = padded(extent(ends));
    const hasLabels = channel === 0 && runs?.changes.length > 0;
    return [low, hasLabels ? high + LABEL_ROOM * (high - low) : high];
  }

  #drawBand({ context, height, width, x }) {
    Object.assign(context, { textAlign: "center", textBaseline: "middle", font: "bold 11px system-ui, sans-serif" });
    for (const { left, right, state } of this.#bandBoxes(x)) {
      context.fillStyle = stateColour(state);
      context.fillRect(left, 0, Math.max(right - left, 1), height);
      const visibleLeft = Math.max(left, 0);
      const visibleRight = Math.min(right, width);
      const hasRoomForNumber = visibleRight - visibleLeft > 11;
      if (hasRoomForNumber && state !== null) {
        context.fillStyle = textColourOn(stateColour(state));
        context.fillText(state, (visibleLeft + visibleRight) / 2, height / 2 + 1);
      }
    }
  }

  /** Returns the runs in view as pixels. Runs of one state with next to no gap between them are one box. */
  #bandBoxes(x) {
    const { runs } = this.#content;
    if (!runs) return [];
    const boxes = [];
    for (let run = countBelow(runs.end, this.view.from); runs.start[run] <= this.view.to; run++) {
      const left = x(runs.start[run] - runs.interval / 2);
      const right = x(runs.end[run] + runs.interval / 2);
      const state = runs.states[run];
      const last = boxes.at(-1);
      if (last?.state === state && left - last.right < 3) last.right = right;
      else boxes.push({ left, right, state });
    }
    return boxes;
  }

  #drawChannel(canvas, channel) {
    const { series, behind, runs, masks } = this.#content;
    const changes = changesInView(runs, this.view);
    this.#drawMarks(canvas, { withLabels: channel === 0 });
    paintChanges(canvas, changes);
    if (behind) {
      const rows = rowsInView(behind.time, this.view);
      paintLine(canvas, behind.time, behind.columns[channel], { ...rows, colour: FAINT }, behind.gap);
    }
    if (series) this.#drawSeries(canvas, channel);
    paintMasks(canvas, masks);
    if (channel === 0) paintChangeLabels(canvas, changes);
  }

  #drawMarks({ context, height, x }, { withLabels }) {
    for (const { from, to, colour, label } of this.#content.marks) {
      const left = x(from);
      const right = x(to);
      context.fillStyle = colour;
      context.fillRect(left, 0, Math.max(right - left, 2), height);
      context.fillStyle = INK;
      if (withLabels && label && right > 0) context.fillText(label, Math.max(left, 0) + 4, height - 16);
    }
  }

  /** Draws daily epochs as dots. High-rate epochs are a line, with dots only once they are far apart. */
  #drawSeries(canvas, channel) {
    const { series, runs } = this.#content;
    const { isHighRate, interval } = this.network;
    const values = series.columns[channel];
    const pixelsPerEpoch = (canvas.width * interval) / this.view.length;
    const hasDots = !isHighRate || pixelsPerEpoch >= 8;
    canvas.context.lineWidth = pixelsPerEpoch > 0.5 ? 1.4 : 1;
    for (const piece of piecesByState(series.time, rowsInView(series.time, this.view), runs, UNLABELLED_COLOUR)) {
      if (isHighRate) paintLine(canvas, series.time, values, piece, series.gap);
      if (hasDots) paintDots(canvas, series.time, values, piece, dotRadius(pixelsPerEpoch));
    }
  }

  #showReadout(cursorTime) {
    const { series, runs, masks } = this.#content;
    if (cursorTime === null || !series?.time.length) {
      fill(this.#readout);
      return;
    }
    const index = nearestIndex(series.time, cursorTime);
    const time = series.time[index];
    const { factor, format } = this.network.unit;
    const parts = [formatTime(time, this.network.interval)];
    series.channels.forEach((name, channel) => {
      const value = series.columns[channel][index];
      parts.push(`${name} ${format(value === null ? null : value / factor)}`);
    });
    const state = runs ? stateAt(runs, time) : null;
    if (state !== null) parts.push(`state ${state}`);
    const changesThen = changesInView(runs, this.view).filter(
      ({ from, to }) => from < time && time < Math.max(to, from + runs.interval),
    );
    parts.push(...changesThen.map(({ change }) => kindText(change)));
    if (masks.some((mask) => mask.time <= time && time <= mask.end)) parts.push("masked");
    fill(this.#readout, parts.join("  ·  "));
  }
}

function dotRadius(pixelsPerEpoch) {
  if (pixelsPerEpoch > 4) return 2.6;
  if (pixelsPerEpoch > 0.7) return 1.6;
  return 1;
}

function nearestIndex(times, time) {
  const next = Math.min(countBelow(times, time), times.length - 1);
  const isPreviousNearer = next > 0 && time - times[next - 1] < times[next] - time;
  return isPreviousNearer ? next - 1 : next;
}

function stateAt(runs, time) {
  const run = runAt(runs, time);
  return run >= 0 && time <= runs.end[run] ? runs.states[run] : null;
}

/** Returns the extent of some rows, less any spikes that would squeeze the rest into a line. */
function extentWithoutSpikes(values, first, stop) {
  const present = values.slice(first, stop).filter((value) => value !== null);
  if (present.length < 30) return extent(present);
  const mediansOfSeven = [];
  for (let index = 0; index + 7 <= present.length; index += 2) {
    const sorted = present.slice(index, index + 7).sort((one, other) => one - other);
    mediansOfSeven.push(sorted[3]);
  }
  const [low, high] = extent(mediansOfSeven);
  const margin = high > low ? 0.75 * (high - low) : Infinity;
  return extent(present.filter((value) => value >= low - margin && value <= high + margin));
}
