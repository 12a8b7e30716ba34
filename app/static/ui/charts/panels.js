// A station's channels as charts one above the other, under a band of its states and a readout of the cursor.

import { countBelow, extent } from "../core/numbers.js";
import { FAINT, INK, RED, stateColour, textColourOn } from "../core/palette.js";
import { formatTime } from "../core/time.js";
import { kindText } from "../data/change-text.js";
import { runAt } from "../data/states.js";
import { fill, h } from "../widgets/dom.js";
import { changesInView, paintChangeLabels, paintChanges, paintFlag, paintMasks } from "./change-marks.js";
import { makeChart, padded } from "./chart.js";
import {
  dotRadius,
  extentWithoutSpikes,
  nearestIndex,
  paintDots,
  paintLine,
  piecesByState,
  rowsInView,
} from "./traces.js";

const LABEL_ROOM = 0.1; // of the first channel's range, which is kept free for the kinds of the changes
export const UNLABELLED_COLOUR = "#41566b";
export const CURVE_COLOUR = RED;

/** Draws the content that it is given. It loads nothing. */
export class Panels {
  /**
   * `series` is in the unit that is shown, and so is `behind`, which is drawn faintly. `runs` are its states and
   * changes. `marks` are shaded periods, each {from, to, colour, label}, and `masks` are hatched, each {time, end}.
   *
   * `curve` is a fitted series, which is drawn over the epochs. The changes of a `fit` are marked in place of those of
   * the runs. `notes` are texts beside the channels' titles. `moment`, `pending` and each of `forbidden` are flags, as
   * `paintFlag` takes them.
   */
  #content = { marks: [], masks: [], notes: [], forbidden: [] };
  #readout = h("p", { class: "readout" });

  /** The options are those of `makeChart`. Only the last channel has times below it, and the first has any labels. */
  constructor(view, network, channels, { height, hasTimes = true, hasLabels = true, ...options }, signal) {
    this.hasLabels = hasLabels;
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
    this.noteElements = channelCharts.map(({ element }) =>
      element.firstChild.appendChild(h("span", { class: "hint" })),
    );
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
    for (const [channel, element] of this.noteElements.entries()) fill(element, this.#content.notes[channel]);
    for (const chart of this.charts) chart.update();
  }

  /** What has the changes that are marked. */
  get #history() {
    return this.#content.fit ?? this.#content.runs;
  }

  #rangeOf(channel) {
    const { series, behind } = this.#content;
    // At a high rate, the lone peak is the signal.
    const extentOf = this.network.isHighRate ? extent : extentWithoutSpikes;
    const ends = [series, behind].filter(Boolean).flatMap(({ time, columns }) => {
      const first = countBelow(time, this.view.from);
      const stop = countBelow(time, this.view.to);
      return extentOf(columns[channel], first, stop).filter(Number.isFinite);
    });
    const [low, high] = padded(extent(ends));
    const hasLabels = this.hasLabels && channel === 0 && this.#history?.changes.length > 0;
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
    const { series, behind, curve, masks, forbidden, moment, pending } = this.#content;
    const changes = changesInView(this.#history, this.view);
    const withLabel = this.hasLabels && channel === 0;
    this.#drawMarks(canvas, { withLabel });
    paintChanges(canvas, changes);
    if (behind) {
      const rows = rowsInView(behind.time, this.view);
      paintLine(canvas, behind.time, behind.columns[channel], { ...rows, colour: FAINT }, behind.gap);
    }
    if (series) this.#drawSeries(canvas, channel);
    if (curve) this.#drawCurve(canvas, channel);
    paintMasks(canvas, masks);
    if (withLabel) paintChangeLabels(canvas, changes);
    for (const flag of [...forbidden, moment, pending].filter(Boolean)) paintFlag(canvas, flag, { withLabel });
  }

  #drawCurve(canvas, channel) {
    const { time, columns, gap } = this.#content.curve;
    const rows = rowsInView(time, this.view);
    // A pale edge sets it off from dots of any colour.
    for (const [colour, lineWidth] of [
      ["#ffffffb0", 3],
      [CURVE_COLOUR, 1.5],
    ]) {
      canvas.context.lineWidth = lineWidth;
      paintLine(canvas, time, columns[channel], { ...rows, colour }, gap);
    }
  }

  #drawMarks({ context, height, x }, { withLabel }) {
    for (const { from, to, colour, label } of this.#content.marks) {
      const left = x(from);
      const right = x(to);
      context.fillStyle = colour;
      context.fillRect(left, 0, Math.max(right - left, 2), height);
      context.fillStyle = INK;
      if (withLabel && label && right > 0) context.fillText(label, Math.max(left, 0) + 4, height - 16);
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
    const changesThen = changesInView(this.#history, this.view).filter(
      ({ from, to }) => from < time && time < Math.max(to, from + this.#history.interval),
    );
    parts.push(...changesThen.map(({ change }) => kindText(change)));
    if (masks.some((mask) => mask.time <= time && time <= mask.end)) parts.push("masked");
    fill(this.#readout, parts.join("  ·  "));
  }
}

function stateAt(runs, time) {
  const run = runAt(runs, time);
  return run >= 0 && time <= runs.end[run] ? runs.states[run] : null;
}
