// Makes the CSV files of what a station's views show. Their numbers are in the units that the headings name.

import { csvFile } from "../../core/files.js";
import { iso } from "../../core/time.js";
import { causeText } from "../../data/event-text.js";

const DIGITS = 9; // more would be only the error of rounding

/** Joins the words of a heading. Those with no value, such as an unknown unit, are left out. */
export function heading(...words) {
  return words.filter(Boolean).join("_").replaceAll("/", "_per_");
}

/** Returns a number times a factor, or null if there is none. */
export const scaled = (value, factor = 1) =>
  typeof value === "number" ? Number((value * factor).toPrecision(DIGITS)) : null;

/** Lists the epochs in view of what a chart has drawn: its `series`, and any `behind`, `curve` and `residuals`. */
export function seriesFile({ unit }, view, { series, behind, curve, residuals }) {
  if (!series) return csvFile(["station", "time"], []);
  const parts = [
    { name: behind && "denoised", part: series },
    { name: "raw", part: behind },
    { name: "fit", part: curve },
    { name: "residual", part: residuals },
  ].filter(({ part }) => part);
  const headings = parts.flatMap(({ name }) => series.channels.map((channel) => heading(channel, name, unit.name)));
  const lookups = parts.map(({ part }) => {
    const rowByTime = new Map(part.time.map((time, row) => [time, row]));
    return (time) => part.columns.map((column) => scaled(column[rowByTime.get(time)]));
  });
  const times = series.time.filter((time) => view.contains(time));
  const rows = times.map((time) => [series.station, iso(time), ...lookups.flatMap((valuesAt) => valuesAt(time))]);
  return csvFile(["station", "time", ...headings], rows);
}

/** Lists the changes of a fit or of some runs. */
export function changesFile({ unit }, { station }, history) {
  const { channels = [], changes = [] } = history ?? {};
  const measures = [
    { name: heading(unit.name), factor: unit.factor, of: (change) => change.displacement },
    { name: heading("sigma", unit.name), factor: unit.factor, of: (change) => change.sigma },
    { name: heading("decay", unit.name), factor: unit.factor, of: (change) => change.decay?.displacement },
    { name: heading("rate_change", unit.name, "per_yr"), factor: unit.factor, of: (change) => change.rate_change },
    { name: "noise_factor", factor: 1, of: (change) => change.noise_factor },
  ];
  const rows = changes.map((change) => [
    ...[station, change.time, change.end, change.kind, change.cause, causeText(change), change.forced],
    ...measures.flatMap(({ factor, of }) => channels.map((_, channel) => scaled(of(change)?.[channel], factor))),
  ]);
  const headings = measures.flatMap(({ name }) => channels.map((channel) => heading(channel, name)));
  return csvFile(["station", "time", "end", "kind", "cause", "cause_text", "forced", ...headings], rows);
}

/** Lists the rate, the seasons and the noise of some fits, with a row for each station and channel. */
export function ratesFile({ unit }, fits) {
  const rateHeadings = ["rate", "rate_sigma"].map((name) => heading(name, unit.name, "per_yr"));
  const sizes = ["annual", "semiannual", "rms"];
  const rows = fits.flatMap((fit) =>
    fit.channels.map((name, channel) => [
      ...[fit.station, name, iso(fit.from), iso(fit.to), fit.steady],
      ...["rate", "rate_sigma", ...sizes].map((field) => scaled(fit[field]?.[channel], unit.factor)),
      fit.noise?.model[channel],
      scaled(fit.noise?.index[channel]),
      scaled(fit.noise?.white[channel], unit.factor),
    ]),
  );
  const sizeHeadings = sizes.map((name) => heading(name, unit.name));
  const noiseHeadings = ["noise_model", "spectral_index", heading("white_noise", unit.name)];
  return csvFile(
    ["station", "channel", "start", "end", "steady", ...rateHeadings, ...sizeHeadings, ...noiseHeadings],
    rows,
  );
}

/** Lists a spectrum's bands, with the power of the residuals and of the noise model. */
export function spectrumFile({ unit }, { station, channels, frequency, power, model }) {
  const density = unit.name && `${unit.name}2_per_cpy`;
  const headings = ["power", "model"].flatMap((name) => channels.map((channel) => heading(channel, name, density)));
  const rows = frequency.map((cycles, band) => [
    station,
    scaled(cycles),
    ...[...power[band], ...model[band]].map((value) => scaled(value, unit.factor ** 2)),
  ]);
  return csvFile(["station", "cycles_per_yr", ...headings], rows);
}
