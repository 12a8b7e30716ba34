// Painting a series in the colours of its states, which one of uPlot's series cannot have.

import { clamp, countBelow, extent } from "../core/numbers.js";
import { stateColour } from "../core/palette.js";

/** The rows that a period shows, with one more on each side. */
export const rowsIn = (time, from, to) => [
  Math.max(countBelow(time, from) - 1, 0),
  Math.min(countBelow(time, to) + 1, time.length),
];

/** Some rows as pieces of one colour: [first, stop, colour]. What no run covers is `plain`. */
export function* piecesOf(time, [first, stop], runs, plain) {
  let row = first;
  for (let run = runs ? countBelow(runs.end, time[first]) : 0; runs && run < runs.start.length && row < stop; run++) {
    const [begin, end] = [runs.start[run], runs.end[run] + 0.5].map((when) => clamp(countBelow(time, when), row, stop));
    if (begin > row) yield [row, begin, plain];
    if (end > begin) yield [begin, end, runs.states[run] === null ? plain : stateColour(runs.states[run])];
    row = end;
  }
  if (row < stop) yield [row, stop, plain];
}

/** What is off the scale is a triangle at the edge. */
export function paintDots({ context, height, x, y }, time, values, [first, stop, colour], radius) {
  context.fillStyle = colour;
  for (let row = first; row < stop; row++) {
    if (values[row] === null) continue;
    const [left, top] = [x(time[row]), y(values[row])];
    if (top >= 0 && top <= height && radius < 1.5) {
      context.fillRect(left - radius, top - radius, 2 * radius, 2 * radius);
      continue;
    }
    context.beginPath();
    if (top < 0 || top > height) {
      const [tip, base] = top < 0 ? [0, 6] : [height, height - 6];
      context.moveTo(left, tip);
      context.lineTo(left - 3, base);
      context.lineTo(left + 3, base);
    } else context.arc(left, top, radius, 0, 2 * Math.PI);
    context.fill();
  }
}

/** The epochs of one pixel are one upright stroke, so the work goes with the width and not with the data. */
export function paintLine({ context, x, y }, time, values, [first, stop, colour], gap) {
  Object.assign(context, { strokeStyle: colour, lineCap: "round", lineJoin: "bevel" });
  context.beginPath();
  let previous = -Infinity;
  for (let row = Math.max(first - 1, 0); row < stop; row++) {
    if (values[row] === null) continue;
    const [left, begin] = [x(time[row]), row];
    if (time[row] - previous > gap) context.moveTo(left - 0.3, y(values[row]));
    context.lineTo(left, y(values[row]));
    while (row + 1 < stop && x(time[row + 1]) < Math.floor(left) + 1) row++;
    if (row > begin) {
      for (const value of extent(values, begin, row + 1)) context.lineTo(left, y(value));
      if (values[row] !== null) context.lineTo(left, y(values[row]));
    }
    previous = time[row];
  }
  context.stroke();
}

/** The extent of some rows, less any spikes that would squeeze the rest into a line. */
export function extentWithoutSpikes(values, first, stop) {
  const [whole, present] = [extent(values, first, stop), values.slice(first, stop).filter((value) => value !== null)];
  if (present.length < 30) return whole;
  const medians = [];
  for (let row = 0; row + 7 <= present.length; row += 2) {
    medians.push(present.slice(row, row + 7).sort((one, other) => one - other)[3]);
  }
  const [low, high] = extent(medians);
  const reach = 0.75 * (high - low) || Infinity;
  return extent(present.filter((value) => value >= low - reach && value <= high + reach));
}
