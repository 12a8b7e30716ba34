// Several stations' series on one time axis, with a chart for each channel.

import { fixed } from "../core/formatting.js";
import { countBelow, extent, quantile } from "../core/numbers.js";
import { INK } from "../core/palette.js";
import { formatTime } from "../core/time.js";
import { fill, h } from "../widgets/dom.js";
import { paintFlag } from "./change-marks.js";
import { makeChart, padded } from "./chart.js";
import { dotRadius, extentWithoutSpikes, nearestIndex, paintDots, paintLine, rowsInView } from "./traces.js";

const LEVEL_EPOCHS = 9; // the first so many in view give a station's zero
const LANE_MARGIN = 0.25; // of the mean lane, between two stations that are stacked

/** Draws the traces that it is given, each {series, colour}, in the unit that is shown. It loads nothing. */
export class Comparison {
  #content = { traces: [], isStacked: false, moment: null };
  #lanes = []; // for each channel, each trace's {zero, lift, low, high}, or null if it has nothing in view
  #readout = h("p", { class: "readout" });

  /** The options are those of `makeChart`. */
  constructor(view, network, channels, options, signal) {
    this.view = view;
    this.network = network;
    this.charts = channels.map((name, channel) => {
      const channelOptions = {
        ...options,
        title: network.unit.label(name),
        hasTimes: channel === channels.length - 1,
        range: () => this.#arrange(channel),
        draw: (canvas) => this.#draw(canvas, channel),
        onCursor: (time) => this.#showReadout(time),
      };
      return makeChart(view, channelOptions, signal);
    });
    const chartElements = this.charts.map((chart) => chart.element);
    this.element = h("div", { class: "panels" }, this.#readout, chartElements);
  }

  /** Changes parts of the content, and draws it. `moment` is a flag, as `paintFlag` takes it. */
  show(changes) {
    Object.assign(this.#content, changes);
    for (const chart of this.charts) chart.update();
  }

  /** Returns what one channel of a series is drawn from: the level of its first epochs in view. */
  zeroOf({ time, columns }, channel) {
    if (this.network.quantity !== "displacement") return 0;
    const inView = columns[channel].slice(countBelow(time, this.view.from), countBelow(time, this.view.to));
    const firstValues = inView.filter((value) => value !== null).slice(0, LEVEL_EPOCHS);
    return quantile(firstValues, 0.5) ?? 0;
  }

  /** Gives each trace its place in a channel's chart, and returns that chart's vertical scale. */
  #arrange(channel) {
    const lanes = this.#content.traces.map(({ series }) => this.#laneOf(series, channel));
    const filled = lanes.filter(Boolean);
    if (this.#content.isStacked) {
      const totalHeight = filled.reduce((sum, { low, high }) => sum + high - low, 0);
      const margin = (LANE_MARGIN * totalHeight) / filled.length || 1;
      let floor = 0;
      for (const lane of filled.toReversed()) {
        lane.lift = floor - lane.low;
        floor += lane.high - lane.low + margin;
      }
    }
    this.#lanes[channel] = lanes;
    return padded(extent(filled.flatMap(({ low, high, lift }) => [low + lift, high + lift])), 0.05);
  }

  #laneOf(series, channel) {
    // At a high rate, the lone peak is the signal.
    const extentOf = this.network.isHighRate ? extent : extentWithoutSpikes;
    const first = countBelow(series.time, this.view.from);
    const [low, high] = extentOf(series.columns[channel], first, countBelow(series.time, this.view.to));
    if (low > high) return null;
    const zero = this.zeroOf(series, channel);
    return { zero, lift: 0, low: low - zero, high: high - zero };
  }

  #draw(canvas, channel) {
    const { traces, isStacked, moment } = this.#content;
    const radius = dotRadius((canvas.width * this.network.interval) / this.view.length);
    traces.forEach(({ series, colour }, index) => {
      const lane = this.#lanes[channel]?.[index];
      if (!lane) return;
      const lifted = { ...canvas, y: (value) => canvas.y(value - lane.zero + lane.lift) };
      const piece = { ...rowsInView(series.time, this.view), colour };
      if (this.network.isHighRate) paintLine(lifted, series.time, series.columns[channel], piece, series.gap);
      else paintDots(lifted, series.time, series.columns[channel], piece, radius);
    });
    if (isStacked) this.#drawNames(canvas, channel);
    if (moment) paintFlag(canvas, moment, { withLabel: channel === 0 });
  }

  #drawNames({ context, y }, channel) {
    Object.assign(context, { strokeStyle: "#fff", fillStyle: INK, lineWidth: 3, textBaseline: "middle" });
    this.#content.traces.forEach(({ series }, index) => {
      const lane = this.#lanes[channel]?.[index];
      if (!lane) return;
      const top = y(lane.lift + (lane.low + lane.high) / 2);
      context.strokeText(series.station, 4, top);
      context.fillText(series.station, 4, top);
    });
    context.textBaseline = "top";
  }

  /** Shows the values of the channel that the pointer is over. */
  #showReadout(cursorTime) {
    const channel = this.charts?.findIndex(({ element }) => element.matches(":hover"));
    if (cursorTime === null || !(channel >= 0)) {
      fill(this.#readout);
      return;
    }
    const parts = this.#content.traces.map(({ series }, index) => {
      const lane = this.#lanes[channel]?.[index];
      const row = nearestIndex(series.time, cursorTime);
      const isNear = lane && Math.abs(series.time[row] - cursorTime) <= series.gap;
      const value = isNear ? series.columns[channel][row] : null;
      return `${series.station} ${fixed(value === null ? null : value - lane.zero)}`;
    });
    fill(this.#readout, [formatTime(cursorTime, this.network.interval), ...parts].join("  ·  "));
  }
}
