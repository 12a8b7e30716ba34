// One uPlot chart over a viewport's period, in UTC.

import { h } from "../core/dom.js";
import { INK } from "../core/palette.js";
import { DAY, HOUR, MINUTE, SECOND, YEAR } from "../core/time.js";
import { onAbort, oncePerFrame } from "../core/timing.js";
import { bindKeys, bindPointer } from "./gestures.js";

export const FONT = "12px system-ui, sans-serif";
const DATE = "\n{YYYY}-{MM}-{DD}";
// For ticks at least so far apart: the label, and what is added below it when the year, or the day, is new.
const TIME_LABELS = [
  [0.99 * YEAR, "{YYYY}", null, null],
  [28 * DAY, "{MMM}", "\n{YYYY}", null],
  [DAY, "{D} {MMM}", "\n{YYYY}", null],
  [HOUR, "{HH}:{mm}", DATE, DATE],
  [MINUTE, "{HH}:{mm}", DATE, DATE],
  [SECOND, "{HH}:{mm}:{ss}", DATE, DATE],
  [1, "{mm}:{ss}.{fff}", `${DATE} {HH}h`, `${DATE} {HH}h`],
].map(([step, label, year, day]) => [step, label, year, null, day, null, null, null, 1]);

const AXIS = { stroke: "#4a5866", font: FONT, grid: { stroke: "#e8ecef", width: 1 }, ticks: { show: false }, gap: 4 };

/** Labels with no seconds are short. At the usual spacing, a phone would get one tick for five minutes. */
const tickSpace = (_, __, from, to, width) => (width < 400 && (30 * SECOND * width) / (to - from) < 40 ? 40 : 64);

export function padded([low, high], share = 0.08) {
  if (!(low <= high)) return [0, 1];
  const margin = (high - low) * share || Math.abs(high) * share || 1;
  return [low - margin, high + margin];
}

/** What `draw` gets: the canvas in CSS pixels, clipped to the plot, and the scales. */
function paint(plot, draw, beyond = 0) {
  const [{ ctx: context, bbox, scales }, ratio] = [plot, uPlot.pxRatio];
  const [width, height] = [bbox.width / ratio, bbox.height / ratio];
  context.save();
  context.setTransform(ratio, 0, 0, ratio, bbox.left, bbox.top);
  context.beginPath();
  context.rect(0, 0, width + beyond, height);
  context.clip();
  Object.assign(context, { font: FONT, textAlign: "left", textBaseline: "top", lineWidth: 1, fillStyle: INK });
  const x = (time) => ((time - scales.x.min) / (scales.x.max - scales.x.min)) * width;
  const y = (value) => ((scales.y.max - value) / (scales.y.max - scales.y.min)) * height;
  draw({ context, width, height, x, y });
  context.restore();
}

/**
 * `range()` gives the vertical scale. `series`, `bands` and `data()` are uPlot's, and `draw` paints the rest.
 * `margin(canvas)` paints to the right of the plot, in `right` pixels. `onSelect(from, to)` zooms by default; `isStill` leaves out all gestures.
 */
export function chart(view, options, signal) {
  const { title, height, range, draw, series = [], bands, data, yAxis, hasTimes = true, onCursor, isStill } = options;
  const top = title && !options.isBand ? 22 : 4;
  const caption = h("span", { class: "caption" }, title);
  const element = h(
    "div",
    { class: options.isBand ? "chart band" : "chart", role: "img", "aria-label": title },
    caption,
  );
  const cursor = {
    y: false,
    points: { show: false },
    sync: { key: view.key },
    bind: { mousedown: () => null, dblclick: () => null },
  };
  const settings = {
    width: 300,
    height: top + height + (hasTimes ? 40 : 0),
    ms: 1,
    padding: [top, options.right ?? 14, hasTimes ? 0 : 6, 0],
    tzDate: (time) => uPlot.tzDate(new Date(time), "Etc/UTC"),
    legend: { show: false },
    cursor,
    scales: { x: { range: () => [view.from, view.to] }, y: { range } },
    axes: [
      {
        ...AXIS,
        space: tickSpace,
        size: hasTimes ? 40 : 0,
        values: hasTimes ? TIME_LABELS : (_, ticks) => ticks.map(() => ""),
      },
      { ...AXIS, size: 54, space: 28, values: (_, ticks) => ticks.map(tickText), ...yAxis },
    ],
    series: [{}, ...(series.length ? series : [{}])].map((one) => ({ points: { show: false }, ...one })),
    bands,
    hooks: {
      draw: [
        (plot) => draw && paint(plot, draw),
        (plot) => options.margin && paint(plot, options.margin, options.right),
      ],
      setCursor: [(plot) => onCursor?.(plot.cursor.left >= 0 ? plot.posToVal(plot.cursor.left, "x") : null)],
    },
  };
  // With no rows, uPlot would set no scales.
  const blank = () => [[view.from, view.to], ...settings.series.slice(1).map(() => [null, null])];
  const rows = () => [data?.()].find((columns) => columns?.[0].length) ?? blank();
  const plot = new uPlot(settings, rows(), element);
  const update = oncePerFrame(signal, () => plot.setData(rows()));
  const sizes = new ResizeObserver(
    () => element.clientWidth && plot.setSize({ width: element.clientWidth, height: settings.height }),
  );
  sizes.observe(element);
  view.listen(update);
  if (!isStill) {
    bindPointer(plot, view, { onSelect: (from, to) => view.set(from, to), ...options });
    bindKeys(element, view);
  }
  onAbort(signal, () => {
    sizes.disconnect();
    plot.destroy();
  });
  return { element, update };
}

const tickText = (value) => String(Number(value.toPrecision(8))).replace("-", "−");

export function verticalLine({ context, height, x }, time, colour, dashes = []) {
  context.strokeStyle = colour;
  context.setLineDash(dashes);
  context.beginPath();
  context.moveTo(x(time), 0);
  context.lineTo(x(time), height);
  context.stroke();
  context.setLineDash([]);
}

export function horizontalLine({ context, width, y }, value, colour, label) {
  Object.assign(context, { strokeStyle: colour, fillStyle: colour, textAlign: "right" });
  context.setLineDash([5, 4]);
  context.beginPath();
  context.moveTo(0, y(value));
  context.lineTo(width, y(value));
  context.stroke();
  context.setLineDash([]);
  context.fillText(label, width - 4, y(value) - 14);
  context.textAlign = "left";
}
