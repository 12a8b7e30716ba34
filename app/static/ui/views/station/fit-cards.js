// The cards of a station's trajectory: its rate, seasons and noise, and the spectrum of its residuals.

import { chartKey } from "../../charts/key.js";
import { spectrumChart } from "../../charts/spectrum.js";
import { counted, fixed, grouped } from "../../core/formatting.js";
import { BLUE, RED } from "../../core/palette.js";
import { formatDuration, YEAR } from "../../core/time.js";
import { perYear } from "../../data/change-text.js";
import { computeSpectrum } from "../../data/trajectories.js";
import { Caption, frameOf } from "../../widgets/caption.js";
import { h } from "../../widgets/dom.js";
import { card, hint } from "../../widgets/layout.js";
import { warning } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { table } from "../../widgets/table.js";
import { ratesFile, spectrumFile } from "./files.js";
import { titled } from "./titled.js";

const SHORTEST_SURE_RECORD = 2.5 * YEAR; // in less, the seasons bias a rate
const NOISE_TEXTS = { flicker: "flicker", "power-law": "power law", "random-walk": "flicker and random walk" };

/** Tells whether a fit's record is too short to tell its rate from its seasons. */
export const isShort = ({ from, to }) => to - from < SHORTEST_SURE_RECORD;

const scopeOf = (station, fit) => ({
  stations: [station.station],
  period: [fit.from, fit.to],
  frame: frameOf([station]),
});

/** Makes the card with a row for each channel of a fit. */
export function ratesCard(page, station, fit) {
  const { network } = page;
  const { unit } = network;
  const caption = new Caption(page, {
    data: [{ label: "Rates", extension: "csv", make: () => ratesFile(network, [fit]) }],
  });
  caption.show({ subject: "Rate, seasons and noise", ...scopeOf(station, fit) });
  const hasEpisodes = fit.rate_between_episodes.some((rate) => rate !== null);
  const columns = [
    ["Channel", (channel) => fit.channels[channel]],
    [`#Rate (${perYear(unit)})`, (channel) => h("b", {}, unit.format(fit.rate[channel], fit.rate_sigma[channel], 2))],
    hasEpisodes && ["#Between slow slips", (channel) => unit.format(fit.rate_between_episodes[channel], null, 2)],
    [`#${unit.label("Annual")}`, (channel) => unit.format(fit.annual[channel])],
    [`#${unit.label("Semi-annual")}`, (channel) => unit.format(fit.semiannual[channel])],
    [`#${unit.label("Residual RMS")}`, (channel) => unit.format(fit.rms[channel])],
    [`#${unit.label("White noise")}`, (channel) => unit.format(fit.noise.white[channel])],
    ["#Spectral index", (channel) => fixed(fit.noise.index[channel], 2)],
    ["Coloured noise", (channel) => NOISE_TEXTS[fit.noise.model[channel]]],
  ].filter(Boolean);
  const headings = columns.map(([heading]) => heading);
  const rates = table(headings, fit.channels, (_, channel) => columns.map(([, cellOf]) => cellOf(channel)));
  const epochs = `Of ${counted(fit.epochs, "epoch")}, the fit leaves out ${grouped(fit.ignored)} as spikes, filled gaps or in mid-step.`;
  return card(
    null,
    titled("Rate, seasons and noise", caption),
    doubtsOf(station, fit).map((doubt) => warning(doubt)),
    h("div", { class: "rates" }, rates),
    hint(`The ± is one sigma, under the coloured noise. The seasons are amplitudes. ${epochs}`),
  );
}

function doubtsOf(station, fit) {
  const doubts = fit.warnings.map((text) => `${text}.`);
  if (isShort(fit)) {
    const cause = fit.seasons.length
      ? "The seasons may bias its rate."
      : "No seasons were fitted, so its rate has them in it.";
    doubts.push(`The record is only ${formatDuration(fit.to - fit.from)} long. ${cause}`);
  }
  const unfitted = station.channels.filter((name) => !fit.channels.includes(name));
  if (unfitted.length) doubts.push(`Too few values to fit: ${unfitted.join(", ")}.`);
  return doubts;
}

/** Has the `element` of the card with a spectrum for each channel. It is hidden while there is no fit. */
export class SpectrumCard {
  constructor(page, station) {
    this.page = page;
    this.station = station;
    this.slot = new Slot(page.signal);
    this.element = card(null, this.slot.element);
    this.element.hidden = true;
  }

  showFit(fit) {
    this.element.hidden = !fit;
    if (!fit) {
      this.slot.show();
      return;
    }
    this.slot.load("Working out the spectrum of the residuals", async (task) => {
      const spectrum = await computeSpectrum(this.page.network, this.station.station, task);
      return this.#content(spectrum, fit);
    });
  }

  #content(spectrum, fit) {
    const { network } = this.page;
    const { name: unitName, factor } = network.unit;
    const charts = spectrum.channels.map((name, channel) => {
      const column = (rows) => rows.map((values) => values[channel] && values[channel] * factor ** 2);
      return spectrumChart(name, { ...spectrum, power: column(spectrum.power), model: column(spectrum.model) });
    });
    const key = chartKey(
      { label: "Residuals", colour: BLUE, shape: "line" },
      { label: "Noise model, on which the sigmas rest", colour: RED, shape: "line" },
    );
    const figure = [h("div", { class: "spectra" }, charts), key];
    const data = [{ label: "Spectrum", extension: "csv", make: () => spectrumFile(network, spectrum) }];
    const caption = new Caption(this.page, { data, figure: () => figure });
    const units = `${unitName ? `${unitName}²` : "power"} for each cycle a year`;
    caption.show({ subject: "Spectrum", ...scopeOf(this.station, fit), units });
    return [titled("Spectrum", caption), figure];
  }
}
