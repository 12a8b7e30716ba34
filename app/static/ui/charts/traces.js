// Paints a series as dots or as a line, in the colours of its states, which one of uPlot's series cannot have.
//
// A `piece` is {first, stop, colour}: the rows from `first` up to `stop`, which have one colour.

import { clamp, countBelow, countUpTo, extent } from "../core/numbers.js";
import { stateColour } from "../core/palette.js";

/** Returns {first, stop} of the rows that a viewport shows, with one more on each side. */
export function rowsInView(times, { from, to }) {
  return { first: Math.max(countBelow(times, from) - 1, 0), stop: Math.min(countBelow(times, to) + 1, times.length) };
}

/** Yields some rows as pieces in the colours of their states. What has no state gets `plainColour`. */
export function* piecesByState(times, { first, stop }, runs, plainColour) {
  let next = first; // the first row that is in no piece yet
  if (runs) {
    for (let run = countBelow(runs.end, times[first]); run < runs.start.length && next < stop; run++) {
      const runFirst = clamp(countBelow(times, runs.start[run]), next, stop);
      const runStop = clamp(countUpTo(times, runs.end[run]), next, stop);
      const colour = runs.states[run] === null ? plainColour : stateColour(runs.states[run]);
      if (runFirst > next) yield { first: next, stop: runFirst, colour: plainColour };
      if (runStop > runFirst) yield { first: runFirst, stop: runStop, colour };
      next = runStop;
    }
  }
  if (next < stop) yield { first: next, stop, colour: plainColour };
}

/** Paints a piece as dots. A value that is off the scale is a triangle at the edge. */
export function paintDots({ context, height, x, y }, times, values, { first, stop, colour }, radius) {
  const isTiny = radius < 1.5; // a square then looks the same, and is quicker
  context.fillStyle = colour;
  for (let index = first; index < stop; index++) {
    if (values[index] === null) continue;
    const left = x(times[index]);
    const top = y(values[index]);
    if (top < 0) {
      paintTriangle(context, left, 0, 6);
    } else if (top > height) {
      paintTriangle(context, left, height, height - 6);
    } else if (isTiny) {
      context.fillRect(left - radius, top - radius, 2 * radius, 2 * radius);
    } else {
      context.beginPath();
      context.arc(left, top, radius, 0, 2 * Math.PI);
      context.fill();
    }
  }
}

function paintTriangle(context, left, tip, base) {
  context.beginPath();
  context.moveTo(left, tip);
  context.lineTo(left - 3, base);
  context.lineTo(left + 3, base);
  context.fill();
}

/**
 * Paints a piece as a line, which is broken between epochs that are more than `gap` apart. The epochs of one pixel are
 * one upright stroke, so the work goes with the width and not with the data.
 */
export function paintLine({ context, x, y }, times, values, { first, stop, colour }, gap) {
  Object.assign(context, { strokeStyle: colour, lineCap: "round", lineJoin: "bevel" });
  context.beginPath();
  let previousTime = -Infinity;
  for (let index = Math.max(first - 1, 0); index < stop; index++) {
    if (values[index] === null) continue;
    const left = x(times[index]);
    if (times[index] - previousTime > gap) context.moveTo(left - 0.3, y(values[index]));
    context.lineTo(left, y(values[index]));

    const firstOfPixel = index;
    const nextPixel = Math.floor(left) + 1;
    while (index + 1 < stop && x(times[index + 1]) < nextPixel) index++;
    if (index > firstOfPixel) {
      for (const value of extent(values, firstOfPixel, index + 1)) context.lineTo(left, y(value));
      if (values[index] !== null) context.lineTo(left, y(values[index]));
    }
    previousTime = times[index];
  }
  context.stroke();
}

/** Returns the size at which dots are told apart, and do not hide each other. */
export function dotRadius(pixelsPerEpoch) {
  if (pixelsPerEpoch > 4) return 2.6;
  if (pixelsPerEpoch > 0.7) return 1.6;
  return 1;
}

/** Returns the row of the epoch that is nearest to a time. */
export function nearestIndex(times, time) {
  const next = Math.min(countBelow(times, time), times.length - 1);
  const isPreviousNearer = next > 0 && time - times[next - 1] < times[next] - time;
  return isPreviousNearer ? next - 1 : next;
}

/** Returns the extent of some rows, less any spikes that would squeeze the rest into a line. */
export function extentWithoutSpikes(values, first, stop) {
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
