// Puts a station's change into words.

import { fixed, NO_VALUE } from "../core/formatting.js";
import { formatDuration, SECOND } from "../core/time.js";

const KIND_TEXTS = {
  step: "Step",
  transient: "Slow shift (transient)",
  excursion: "Away and back (excursion)",
  rate: "Change of rate",
  noise: "Change of noise",
};
const LAW_TEXTS = { log: "logarithmic", exp: "exponential" };

export const kindText = ({ kind }) => KIND_TEXTS[kind];

/** Names a change in a word or two, for a chart. */
export function shortKindText({ kind, decay, forced }) {
  const name = forced ? `forced ${kind}` : kind;
  return decay ? `${name} and decay` : name;
}

/** Lists what was measured of a change, each as {label, values}, with a text for each channel. The first is its kind. */
export function measuresOf(change, unit) {
  const { kind, displacement, sigma, decay, rate_change: rateChange, noise_factor: noiseFactor } = change;
  const shift = displacement.map((value, channel) => unit.format(value, sigma[channel]));
  const rates = rateChange?.map((value) => (value === null ? NO_VALUE : `${unit.format(value, null, 2)} a year`));
  const factors = noiseFactor?.map((value) => (value === null ? NO_VALUE : `× ${fixed(value, 2)}`));

  const ownValues = { rate: rates, noise: factors }[kind];
  const measures = [{ label: kindText(change), values: ownValues ?? shift }];
  if (ownValues && change.significant) measures.push({ label: "with a step", values: shift });
  if (decay) measures.push({ label: decayText(decay), values: decay.displacement.map((value) => unit.format(value)) });
  if (rates && kind !== "rate") measures.push({ label: "with a change of rate", values: rates });
  if (factors && kind !== "noise") measures.push({ label: "with a change of noise", values: factors });
  return measures;
}

function decayText({ kind, relaxation }) {
  return `then a decay (${LAW_TEXTS[kind]}, ${formatDuration(relaxation * SECOND)}), so far`;
}

/** Writes a rate with its sigma and its unit, such as "−10.21 ± 0.20 mm/yr". */
export const rateText = (unit, rate, sigma) => `${unit.format(rate, sigma, 2)} ${perYear(unit)}`;

export const perYear = (unit) => (unit.name ? `${unit.name}/yr` : "a year");
