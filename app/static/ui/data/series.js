// A series is {station, time, channels, columns, gap}. Epochs more than `gap` apart are not joined by a line.

import { get } from "../core/api.js";
import { path } from "../core/http.js";
import { countBelow, extent } from "../core/numbers.js";
import { instant, period } from "../core/time.js";

const GNSS = ["east", "north", "up"];

export const emptySeries = (station, channels, gap) => ({
  station,
  channels,
  gap,
  time: [],
  columns: channels.map(() => []),
});

/** Thinning keeps each channel's extremes in equal stretches, so its epochs may lie two stretches apart. */
export function gapOf(network, channels, span, most) {
  return Math.max(3 * network.interval, most ? (5 * channels.length * (span[1] - span[0])) / most : 0);
}

export function fromFeature({ properties }, channels, gap) {
  const columns = channels.map((name) => properties[name] ?? properties.time.map(() => null));
  return { station: properties.station, time: properties.time.map(instant), channels, columns, gap };
}

/** Of some stations, or with none named of all. `most` thins each. */
export async function readSeries(network, codes, { span, channels = network.channels, most }, signal) {
  const route = path`collections/${network.id}/locations` + (codes ? path`/${codes.join()}` : "");
  // As GeoJSON, the locations of all stations would come with no series.
  const query = { f: "covjson", datetime: period(...span), "parameter-name": channels.join(), max_points: most };
  const answer = await get(route, query, signal);
  return (answer ? (answer.coverages ?? [answer]) : []).map(({ id, domain, ranges }) => {
    const columns = Object.fromEntries(Object.entries(ranges).map(([name, range]) => [name, range.values]));
    const properties = { ...columns, station: id, time: domain.axes.t.values };
    return fromFeature({ properties }, channels, gapOf(network, channels, span, most));
  });
}

/** Adds the later epochs of an entry of a result or a message, whose values are rows. */
export function append(series, { time, channels, values }) {
  for (let row = 0; row < time.length; row++) {
    const when = instant(time[row]);
    if (when <= series.time.at(-1)) continue;
    series.time.push(when);
    for (let at = 0; at < series.channels.length; at++) {
      series.columns[at].push(values[row][channels.indexOf(series.channels[at])] ?? null);
    }
  }
  return series;
}

export function dropBefore(series, time) {
  if (!(series.time[0] < time)) return;
  const old = countBelow(series.time, time);
  for (const column of [series.time, ...series.columns]) column.splice(0, old);
}

/** The 3-D range over the window that ends with the epoch at `time`, as `window-range` defines it. */
export function rangeAt(series, time, window) {
  const [first, stop] = [countBelow(series.time, time - window + 0.5), countBelow(series.time, time + 0.5)];
  const isGnss = series.channels.some((name) => GNSS.includes(name));
  let squares = null;
  series.columns.forEach((column, at) => {
    let values = 0;
    for (let row = first; row < stop && values < 2; row++) values += column[row] !== null;
    if (values < 2 || (isGnss && !GNSS.includes(series.channels[at]))) return;
    const [low, high] = extent(column, first, stop);
    squares += (high - low) ** 2;
  });
  return squares === null ? null : Math.sqrt(squares);
}

/** Whittier et al. (2017) for high rates; a slower network has a window of five epochs, and a tenth of the noise. */
export function rangeSettings(network, { window, threshold }) {
  const given = (text) => (Number(text) > 0 && Number(text) < 1e10 ? Number(text) : null);
  return {
    window: given(window) * 1000 || Math.max(5 * network.interval, 5000),
    threshold: given(threshold) ?? (network.isFast ? 0.1 : 0.03),
  };
}

/** The U-Net's weights are for 1 and 5 Hz. */
export const denoiserFor = (network) => ([1000, 200].includes(network.interval) ? "unet" : "wiener");
