// Paints a station's changes, its masked spans, and the times that are pointed out on a chart.

import { FAINT, GREY, INK } from "../core/palette.js";
import { instant } from "../core/time.js";
import { shortKindText } from "../data/change-text.js";
import { verticalLine } from "./lines.js";

const MOST_CHANGES = 60; // in view; more would hide the series
const SPAN_COLOUR = "#33228822";
const MASK_COLOUR = "#ffffff99";
const HATCH_SPACING = 8; // pixels
const LABEL_MARGIN = 3; // pixels
const FLAG_HEIGHT = 16; // pixels

/** Returns the changes of some runs or of a fit that a viewport shows, each as {change, from, to}. A sudden one has no length. */
export function changesInView(runs, view) {
  if (!runs) return [];
  const placed = runs.changes.map((change, index) => {
    // A change lies between the epoch that shows it and the one before.
    const from = runs.changed[index] - runs.interval / 2;
    return { change, from, to: change.end ? instant(change.end) - runs.interval / 2 : from };
  });
  const inView = placed.filter(({ from, to }) => to >= view.from && from <= view.to);
  return inView.length > MOST_CHANGES ? [] : inView;
}

/** Paints a line where each change begins, and shades those that last. */
export function paintChanges(canvas, placed) {
  const { context, height, x } = canvas;
  context.fillStyle = SPAN_COLOUR;
  for (const { change, from, to } of placed) {
    context.fillRect(x(from), 0, x(to) - x(from), height);
    if (change.forced) verticalLine(canvas, from, INK, []);
    else verticalLine(canvas, from, FAINT, [3, 3]);
  }
}

/** Writes each change's kind at the top. A label that would run into the next change or off the chart is left out. */
export function paintChangeLabels({ context, width, x }, placed) {
  context.fillStyle = INK;
  placed.forEach(({ change, from }, index) => {
    const label = shortKindText(change);
    const left = Math.max(x(from), 0) + LABEL_MARGIN;
    const limit = index + 1 < placed.length ? x(placed[index + 1].from) : width;
    if (left + context.measureText(label).width < limit) context.fillText(label, left, 1);
  });
}

/** Fades and hatches masked spans, each {time, end}. */
export function paintMasks({ context, width, height, x }, masks) {
  for (const { time, end } of masks) {
    const left = Math.max(x(time), 0);
    const right = Math.min(Math.max(x(end), x(time) + 2), width);
    if (right <= left) continue;
    context.save();
    context.beginPath();
    context.rect(left, 0, right - left, height);
    Object.assign(context, { fillStyle: MASK_COLOUR, strokeStyle: GREY, lineWidth: 1 });
    context.fill();
    context.stroke();
    context.clip();
    context.beginPath();
    for (let foot = left - height; foot < right; foot += HATCH_SPACING) {
      context.moveTo(foot, height);
      context.lineTo(foot + height, 0);
    }
    context.stroke();
    context.restore();
  }
}

/** Paints a time or a period that is pointed out, {from, to, colour, label}. The label goes at the foot. */
export function paintFlag(canvas, { from, to, colour, label }, { withLabel }) {
  const { context, width, height, x } = canvas;
  if (x(to) < 0 || x(from) > width) return;
  Object.assign(context, { fillStyle: `${colour}1c`, lineWidth: 1.5 });
  context.fillRect(x(from), 0, x(to) - x(from), height);
  for (const time of new Set([from, to])) verticalLine(canvas, time, colour, []);
  context.lineWidth = 1;
  if (!withLabel) return;
  const boxWidth = context.measureText(label).width + 2 * LABEL_MARGIN;
  const left = Math.max(Math.min(x(from), width - boxWidth), 0);
  context.fillStyle = colour;
  context.fillRect(left, height - FLAG_HEIGHT, boxWidth, FLAG_HEIGHT);
  context.fillStyle = "#fff";
  context.fillText(label, left + LABEL_MARGIN, height - FLAG_HEIGHT + 2);
}
