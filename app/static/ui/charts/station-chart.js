// A station's stored series at any zoom: an overview at once, and the epochs of what is in view as they are needed.

import { h } from "../core/dom.js";
import { compute } from "../core/jobs.js";
import { notice, Slot } from "../core/slot.js";
import { MINUTE, period, YEAR } from "../core/time.js";
import { debounced } from "../core/timing.js";
import { append, denoiserFor, emptySeries, gapOf, readSeries } from "../data/series.js";
import { EPOCHS_OF_A_STATION, readStationStates } from "../data/states.js";
import { inUnits, Panels, zerosOf } from "./panels.js";
import { Viewport, viewportControls } from "./viewport.js";

const POINTS = 12_000; // over thirty years of days
const MOST_DENOISED = 200_000;
const DENOISER_CONTEXT = 2 * MINUTE;
const LABELLER_CONTEXT = 1000; // epochs

export class StationChart {
  /** Called with the runs, and their changes, whenever others are shown. */
  onStates = () => {};
  #trend = null;
  #isDenoised = false;
  #loaded = {};

  constructor(page, station, options) {
    Object.assign(this, { network: page.network, station });
    this.view = new Viewport(station.start, station.end, this.network.interval);
    this.view.keepIn(page);
    this.panels = new Panels(this.view, this.network, station.channels, options, page.signal);
    this.slots = { series: new Slot(page.signal), states: new Slot(page.signal), denoised: new Slot(page.signal) };
    const slots = Object.values(this.slots).map((slot) => slot.element);
    const plots = h("div", { class: "overlaid" }, this.panels.element, h("div", { class: "overlay" }, slots));
    this.element = h("div", { class: "stack" }, viewportControls(this.view), plots);
    const load = debounced(150, page.signal, () => this.#load());
    this.view.listen(() => {
      this.#show();
      load();
    });
    this.#load();
  }

  /** Subtracts the rate of a model's or `detrend`'s trend; null puts it back. */
  removeTrend(trend, channels) {
    const rates = this.station.channels.map((name) => trend?.rate[channels.indexOf(name)] ?? 0);
    this.#trend = trend && rates;
    this.#convert();
  }

  denoise(isOn) {
    this.#isDenoised = isOn;
    this.#show();
    this.#loadDenoised();
  }

  /** After the model has changed. */
  relabel() {
    delete this.#loaded.states;
    this.#loadStates();
  }

  #epochsIn([from, to]) {
    return Math.min(this.station.epochs, (to - from) / this.network.interval);
  }

  /** Whether something that was loaded holds all that is in view, and finely enough. */
  #serves(part, isFine = true) {
    const covers = part && part.span[0] <= this.view.from && part.span[1] >= this.view.to;
    return (
      covers && (isFine || this.#epochsIn(part.span) <= POINTS || part.span[1] - part.span[0] < 2.5 * this.view.length)
    );
  }

  #load() {
    this.#loadSeries();
    this.#loadStates();
    this.#loadDenoised();
  }

  #loadSeries() {
    const { whole, detail } = this.#loaded;
    if (this.#serves(whole, false) || this.#serves(detail, false)) return this.slots.series.show();
    this.slots.series.load("Loading the series", async ({ signal }) => {
      const read = async (span) => {
        const { channels, station: code } = this.station;
        const [series] = await readSeries(this.network, [code], { span, channels, most: POINTS }, signal);
        return { span, series: series ?? emptySeries(code, channels) };
      };
      this.#loaded.whole ??= await read([this.view.start, this.view.end]);
      this.#convert();
      if (this.#serves(this.#loaded.whole, false)) return;
      this.#loaded.detail = await read(this.view.widened(0.25));
      this.#convert();
    });
  }

  #loadStates() {
    if (this.#serves(this.#loaded.states)) return this.slots.states.show();
    const context = LABELLER_CONTEXT * this.network.interval;
    const [from, to] = this.view.widened(0.25);
    const isShort = this.station.epochs <= EPOCHS_OF_A_STATION;
    const span = isShort ? [this.view.start, this.view.end] : [from - context, to + context];
    if (this.#epochsIn(span) > EPOCHS_OF_A_STATION) {
      this.panels.show({ runs: null });
      delete this.#loaded.states;
      this.onStates(null);
      return this.slots.states.show(notice("Zoom in to see the states."));
    }
    this.slots.states.load("Labelling", async ({ signal }) => {
      const runs = await readStationStates(this.network, this.station.station, span, signal);
      this.#loaded.states = { span };
      this.panels.show({ runs });
      this.onStates(runs);
    });
  }

  #loadDenoised() {
    const span = this.view.widened(0.25);
    if (!this.#isDenoised || this.#serves(this.#loaded.denoised, false)) return this.slots.denoised.show();
    if (this.#epochsIn(span) > MOST_DENOISED) return this.slots.denoised.show(notice("Zoom in to see it denoised."));
    this.slots.denoised.load("Denoising", async (task) => {
      const { station, channels } = this.station;
      const datetime = period(span[0] - DENOISER_CONTEXT, span[1] + DENOISER_CONTEXT);
      const inputs = {
        series: { network: this.network.id, stations: [station], datetime },
        method: denoiserFor(this.network),
      };
      const thinning = { series: { process: "denoise", inputs }, datetime: period(...span), max_points: POINTS };
      const series = emptySeries(station, channels, gapOf(this.network, channels, span, POINTS));
      this.#loaded.denoised = { span, series: append(series, (await compute("select", thinning, task)).series[0]) };
      this.#convert();
    });
  }

  #convert() {
    const { whole, detail, denoised } = this.#loaded;
    if (!whole) return;
    const zeros = zerosOf(whole.series, this.network);
    const zero = (at, time) => zeros[at] + ((this.#trend?.[at] ?? 0) * (time - this.station.start)) / YEAR;
    for (const part of [whole, detail, denoised].filter(Boolean)) part.shown = inUnits(part.series, this.network, zero);
    this.#show();
  }

  #show() {
    const { whole, detail, denoised } = this.#loaded;
    const raw = (this.#serves(detail) ? detail : whole)?.shown;
    const clean = this.#isDenoised && this.#serves(denoised) && denoised.shown;
    this.panels.show(clean ? { series: clean, behind: raw } : { series: raw, behind: null });
  }
}
