// The record section of an event: one channel of its stations' traces, the nearest at the top.

import { makeChart } from "../../charts/chart.js";
import { verticalLine } from "../../charts/lines.js";
import { paintDots, paintLine, rowsInView } from "../../charts/traces.js";
import { Viewport } from "../../charts/viewport.js";
import { fixed } from "../../core/formatting.js";
import { countBelow, extent, highest, quantile } from "../../core/numbers.js";
import { BLUE, GREY, INK, VERMILION } from "../../core/palette.js";
import { instant } from "../../core/time.js";
import { offsetsOf } from "../../data/events.js";
import { choice, toggle } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { hint, stack } from "../../widgets/layout.js";

const ROW_HEIGHT = 40; // pixels
const FEWEST_ROWS = 4;
const PEAKS_WIDTH = 54; // pixels

/** Draws the traces that `readTraces` gives. The trace with index i lies around -i on the vertical scale. */
export class RecordSection {
  #lines = []; // for each trace, {values, peak} of the channel that is shown
  #channelName = h("span");
  #marked = { time: null, station: null };

  /** `onClick(time)` follows a click in the chart, and `control` is put beside its own controls. */
  constructor(page, traces, event, signal, { onClick, control } = {}) {
    const { network, parameters } = page;
    this.page = page;
    this.traces = traces;
    const preferred = [parameters.channel, ...horizontalsByMotion(network, traces, event), "up"];
    this.channel = preferred.find((name) => network.channels.includes(name));
    this.hasCommonScale = Boolean(parameters.common);
    this.view = new Viewport(event.time, event.end, network.interval);
    const isSlow = event.motion === "slow";
    this.chart = makeChart(this.view, { ...this.#chartOptions(), onClick }, signal);
    this.chart.element.ariaLabel = `The stations' traces, by ${isSlow ? "their start" : "distance"}`;
    const explanation = hint(
      "At the right is each trace's peak of ",
      this.#channelName,
      `${network.unit.name ? ` in ${network.unit.name}` : ""}.`,
      event.kind === "earthquake" && " Red ticks are onsets.",
      isSlow && " Red ticks are where each began to move.",
      h(
        "span",
        { class: "not-in-figure" },
        onClick && " Click to set the time.",
        " Drag to zoom; double-click to see all.",
      ),
    );
    this.element = stack(this.#controls(control), this.chart.element, explanation);
    this.show(traces, event);
  }

  /** Shows newer traces. A zoom stays as it is. */
  show(traces, event) {
    this.traces = traces;
    this.event = event;
    this.#lines = traces.map(({ series }) => fromLevelBefore(series, this.channel, event.time));
    const { from, to, isWhole } = this.view;
    const [start, end] = extent(traces.flatMap(({ series }) => [series.time[0], series.time.at(-1)]));
    this.view.setBounds(start, end);
    if (!isWhole) this.view.set(from, to);
    this.chart.relabel();
    this.#channelName.textContent = this.channel;
  }

  /** Makes a `time` and a `station` stand out. */
  mark(marked) {
    this.#marked = marked;
    this.chart.update();
  }

  #chartOptions() {
    return {
      title: "",
      height: ROW_HEIGHT * (Math.max(this.traces.length, FEWEST_ROWS) + 1),
      range: () => [0.2 - this.traces.length, this.hasCommonScale ? 1.3 : 1],
      yAxis: {
        size: 66,
        lineGap: 1.1,
        splits: () => this.traces.map((_, index) => -index).reverse(),
        values: (_, ticks) => ticks.map((tick) => labelOf(this.traces[-tick])),
      },
      rightMargin: PEAKS_WIDTH,
      drawMargin: (canvas) => this.#drawPeaks(canvas),
      draw: (canvas) => {
        this.#drawMoments(canvas);
        this.#drawTraces(canvas);
      },
    };
  }

  #controls(control) {
    const { page } = this;
    const channelChoice = choice(
      page.network.channels,
      this.channel,
      (channel) => {
        this.channel = channel;
        page.remember({ channel });
        this.show(this.traces, this.event);
      },
      { "aria-label": "Channel" },
    );
    const scaleSwitch = toggle("One scale for all", this.hasCommonScale, (isOn) => {
      this.hasCommonScale = isOn;
      page.remember({ common: isOn && 1 });
      this.show(this.traces, this.event);
    });
    return h("div", { class: "row not-in-figure" }, channelChoice, control, scaleSwitch);
  }

  #drawMoments(canvas) {
    const { time, detected_at: alertTime } = this.event;
    drawMoment(canvas, time, alertTime ? "origin" : "event", "right");
    if (alertTime) drawMoment(canvas, instant(alertTime), "alert", "left");
    if (this.#marked.time !== null) verticalLine(canvas, this.#marked.time, INK, []);
  }

  #drawTraces({ context, width, height, x, y }) {
    const greatestPeak = Math.max(...this.#lines.map((line) => line.peak));
    this.traces.forEach(({ station, series, onset }, index) => {
      const { values, peak } = this.#lines[index];
      const scale = this.hasCommonScale ? 0.9 / (greatestPeak || 1) : 0.5 / (peak || 1);
      const rowCanvas = { context, height, x, y: (value) => y(value * scale - index) };
      const piece = { ...rowsInView(series.time, this.view), colour: BLUE };
      context.fillStyle = `${BLUE}1c`;
      if (station === this.#marked.station) context.fillRect(0, y(0.5 - index), width, y(0) - y(1));
      context.lineWidth = 1.3;
      if (this.page.network.isHighRate) paintLine(rowCanvas, series.time, values, piece, series.gap);
      else paintDots(rowCanvas, series.time, values, piece, 1.5);
      context.fillStyle = VERMILION;
      if (onset) context.fillRect(x(onset) - 1, y(-index) - 8, 2, 16);
    });
  }

  #drawPeaks({ context, width, y }) {
    Object.assign(context, { textAlign: "right", textBaseline: "middle" });
    this.#lines.forEach(({ peak }, index) => {
      context.fillText(this.page.network.unit.format(peak), width + PEAKS_WIDTH - 2, y(-index));
    });
  }
}

function labelOf(trace) {
  if (!trace) return null;
  const code = trace.station.slice(0, 9);
  return trace.distance_km === null ? code : `${code}\n${fixed(trace.distance_km, 0)} km`;
}

function drawMoment(canvas, time, name, textAlign) {
  const { context, x } = canvas;
  verticalLine(canvas, time, GREY, [4, 3]);
  Object.assign(context, { textAlign, fillStyle: INK });
  context.fillText(name, x(time) + (textAlign === "left" ? 4 : -4), 2);
}

/** Returns a channel's `values` less their median before the origin time, and their greatest size as `peak`. */
function fromLevelBefore({ time, channels, columns }, name, originTime) {
  const column = columns[channels.indexOf(name)];
  const isPresent = (value) => value !== null;
  const before = column.slice(0, countBelow(time, originTime)).filter(isPresent);
  const level = quantile(before, 0.5) ?? column.find(isPresent);
  const values = column.map((value) => (value === null ? null : value - level));
  const ends = extent(values).filter(Number.isFinite);
  return { values, peak: Math.max(0, ...ends.map(Math.abs)) };
}

/** Returns the channels other than up, with the greatest offset first, or the greatest peak if there are no offsets. */
function horizontalsByMotion(network, traces, event) {
  function motionOf(name) {
    const offsets = offsetsOf(event).map(({ offset, channels }) => Math.abs(offset?.[channels.indexOf(name)] ?? 0));
    return highest(offsets) || highest(traces.map(({ series }) => fromLevelBefore(series, name, event.time).peak));
  }

  const horizontals = network.channels.filter((name) => name !== "up");
  return horizontals.sort((one, other) => motionOf(other) - motionOf(one));
}
