// Counting the stations that change together (Granat et al. 2007).

import { clamp } from "../../core/numbers.js";

/** For each time at which some station changes: those that do so within `window` from then. */
export function coincidences(changedByStation, window) {
  const changes = [...changedByStation].flatMap(([code, times]) => times.map((time) => ({ code, time })));
  changes.sort((one, other) => one.time - other.time);
  const [counts, within] = [[], new Map()];
  let stop = 0;
  changes.forEach(({ code, time }, first) => {
    for (; changes[stop]?.time < time + window; stop++)
      within.set(changes[stop].code, (within.get(changes[stop].code) ?? 0) + 1);
    if (time !== changes[first - 1]?.time) {
      const last = stop;
      counts.push({
        time,
        last: changes[last - 1].time,
        count: within.size,
        codes: () => new Set(changes.slice(first, last).map((one) => one.code)),
      });
    }
    if (within.get(code) === 1) within.delete(code);
    else within.set(code, within.get(code) - 1);
  });
  return counts;
}

/** The highest of two or more stations, none within `window` of a higher one. */
export function peaksOf(counts, window, most) {
  const peaks = [];
  for (const one of counts.filter(({ count }) => count > 1).sort((first, second) => second.count - first.count)) {
    if (peaks.length < most && peaks.every((peak) => Math.abs(peak.time - one.time) >= window)) peaks.push(one);
  }
  return peaks;
}

/** How many stations have data, at evenly spaced times. */
export function reportingOf(runsOfStations, from, to, samples) {
  const [step, edges] = [(to - from) / (samples - 1), new Array(samples + 1).fill(0)];
  const sampleAt = (time) => clamp(Math.ceil((time - from) / step), 0, samples);
  for (const { start, end, interval } of runsOfStations) {
    start.forEach((first, run) => {
      edges[sampleAt(first - interval / 2)]++;
      edges[sampleAt(end[run] + interval / 2 + 1)]--;
    });
  }
  for (let at = 1; at < samples; at++) edges[at] += edges[at - 1];
  return [edges.slice(0, samples).map((_, at) => from + at * step), edges.slice(0, samples)];
}
