// One uPlot chart over a viewport's period, in UTC.

import { significant } from "../core/formatting.js";
import { INK } from "../core/palette.js";
import { DAY, HOUR, MINUTE, SECOND, YEAR } from "../core/time.js";
import { onAbort, oncePerFrame } from "../core/timing.js";
import { h } from "../widgets/dom.js";
import { bindKeys, bindPointer } from "./gestures.js";

const FONT = "12px system-ui, sans-serif";
const AXIS = { stroke: "#4a5866", font: FONT, grid: { stroke: "#e8ecef", width: 1 }, ticks: { show: false }, gap: 4 };
const TIME_AXIS_HEIGHT = 40; // pixels
const DATE = "\n{YYYY}-{MM}-{DD}";
// For ticks that are at least `step` apart: the label, and what is added below it when the year or the day is new
const TIME_LABELS = [
  { step: 0.99 * YEAR, label: "{YYYY}", newYear: null, newDay: null },
  { step: 28 * DAY, label: "{MMM}", newYear: "\n{YYYY}", newDay: null },
  { step: DAY, label: "{D} {MMM}", newYear: "\n{YYYY}", newDay: null },
  { step: HOUR, label: "{HH}:{mm}", newYear: DATE, newDay: DATE },
  { step: MINUTE, label: "{HH}:{mm}", newYear: DATE, newDay: DATE },
  { step: SECOND, label: "{HH}:{mm}:{ss}", newYear: DATE, newDay: DATE },
  { step: 1, label: "{mm}:{ss}.{fff}", newYear: `${DATE} {HH}h`, newDay: `${DATE} {HH}h` },
].map(({ step, label, newYear, newDay }) => [step, label, newYear, null, newDay, null, null, null, 1]);

/**
 * Makes a chart, and returns its `element` and `update()`, which draws it again. `relabel()` is for labels that change
 * while the scales stay. These are its options:
 *
 * - `title`, `height` in pixels, and `range()`, which returns the vertical scale;
 * - `series`, `bands`, `yAxis` and `data()`, as uPlot takes them;
 * - `draw(canvas)`, which paints the rest, and `drawMargin(canvas)`, which paints in the `rightMargin` pixels;
 * - `hasTimes`, false for no labels on the time axis, and `isBand`, for a strip with its title at the side;
 * - `onCursor(time)`, `onClick(time, timePerPixel)`, and `onSelect(from, to)`, which by default zooms;
 * - `isStill`, for no gestures.
 *
 * A `canvas` is {context, width, height, x, y}: a context in CSS pixels that is clipped to the plot, and the scales.
 */
export function makeChart(view, options, signal) {
  const { title, isBand, isStill, onClick, onSelect = (from, to) => view.set(from, to) } = options;
  const caption = h("span", { class: "caption" }, title);
  const element = h("div", { class: isBand ? "chart band" : "chart", role: "img", "aria-label": title }, caption);
  const settings = uPlotSettings(view, options);

  function currentData() {
    const columns = options.data?.();
    if (columns?.[0].length) return columns;
    // With no rows, uPlot would set no scales.
    return [[view.from, view.to], ...settings.series.slice(1).map(() => [null, null])];
  }

  const plot = new uPlot(settings, currentData(), element);
  const update = oncePerFrame(signal, () => plot.setData(currentData()));
  view.listen(update);
  const resizing = new ResizeObserver(() => {
    if (element.clientWidth) plot.setSize({ width: element.clientWidth, height: settings.height });
  });
  resizing.observe(element);
  if (!isStill) {
    bindPointer(plot, view, { onSelect, onClick });
    bindKeys(element, view);
  }
  onAbort(signal, () => {
    resizing.disconnect();
    plot.destroy();
  });
  const relabel = () => plot.redraw(false, true);
  return { element, update, relabel };
}

/** Widens an extent by a share of itself at each end. An empty one becomes 0 to 1. */
export function padded([low, high], share = 0.08) {
  const isEmpty = !(low <= high);
  if (isEmpty) return [0, 1];
  const size = high - low || Math.abs(high);
  const margin = size ? size * share : 1;
  return [low - margin, high + margin];
}

function uPlotSettings(view, options) {
  const { title, height, range, series = [{}], bands, yAxis, hasTimes = true, isBand, rightMargin = 14 } = options;
  const topMargin = title && !isBand ? 22 : 4;
  const timeAxisHeight = hasTimes ? TIME_AXIS_HEIGHT : 0;
  const noLabels = (_, ticks) => ticks.map(() => "");
  const valueLabels = (_, ticks) => ticks.map((value) => significant(value, 8));
  return {
    width: 300,
    height: topMargin + height + timeAxisHeight,
    ms: 1,
    padding: [topMargin, rightMargin, hasTimes ? 0 : 6, 0],
    tzDate: (time) => uPlot.tzDate(new Date(time), "Etc/UTC"),
    legend: { show: false },
    cursor: {
      y: false,
      points: { show: false },
      sync: { key: view.key },
      bind: { mousedown: () => null, dblclick: () => null }, // gestures.js handles these
    },
    scales: { x: { range: () => [view.from, view.to] }, y: { range } },
    axes: [
      { ...AXIS, space: timeTickSpace, size: timeAxisHeight, values: hasTimes ? TIME_LABELS : noLabels },
      { ...AXIS, size: 54, space: 28, values: valueLabels, ...yAxis },
    ],
    series: [{}, ...series].map((line) => ({ points: { show: false }, ...line })),
    bands,
    hooks: {
      draw: [(plot) => paint(plot, options.draw, 0), (plot) => paint(plot, options.drawMargin, rightMargin)],
      setCursor: [(plot) => options.onCursor?.(timeAtCursor(plot))],
    },
  };
}

/** Returns the least pixels between ticks. At the usual spacing, a phone would get one tick for five minutes. */
function timeTickSpace(_plot, _axis, from, to, width) {
  const pixelsPerHalfMinute = (30 * SECOND * width) / (to - from);
  const hasShortLabels = pixelsPerHalfMinute < 40; // those with no seconds
  const hasDayLabels = to - from > 4 * DAY && to - from < YEAR; // such as "25 Aug"
  if (width >= 400 || !hasShortLabels) return 64;
  return hasDayLabels ? 50 : 40;
}

const timeAtCursor = (plot) => (plot.cursor.left >= 0 ? plot.posToVal(plot.cursor.left, "x") : null);

function paint(plot, draw, extraWidth) {
  if (!draw) return;
  const { ctx: context, bbox, scales } = plot;
  const ratio = uPlot.pxRatio;
  const width = bbox.width / ratio;
  const height = bbox.height / ratio;
  context.save();
  context.setTransform(ratio, 0, 0, ratio, bbox.left, bbox.top);
  context.beginPath();
  context.rect(0, 0, width + extraWidth, height);
  context.clip();
  Object.assign(context, { font: FONT, textAlign: "left", textBaseline: "top", lineWidth: 1, fillStyle: INK });
  const x = (time) => ((time - scales.x.min) / (scales.x.max - scales.x.min)) * width;
  const y = (value) => ((scales.y.max - value) / (scales.y.max - scales.y.min)) * height;
  draw({ context, width, height, x, y });
  context.restore();
}
