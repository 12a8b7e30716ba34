// A station's stored series at any zoom: an overview at once, and the epochs of what is in view as they are needed.

import { compute } from "../api/jobs.js";
import { MINUTE, period, SECOND } from "../core/time.js";
import { debounced } from "../core/timing.js";
import { appendEpochs, emptySeries, inShownUnit, readSeries, thinnedGap, zerosOf } from "../data/series.js";
import { MOST_LABELLED_OF_A_STATION, readStationStates } from "../data/states.js";
import { smoothMotion } from "../data/trends.js";
import { h } from "../widgets/dom.js";
import { stack } from "../widgets/layout.js";
import { notice } from "../widgets/notices.js";
import { Slot } from "../widgets/slot.js";
import { Panels } from "./panels.js";
import { Viewport } from "./viewport.js";
import { viewportControls } from "./viewport-controls.js";

const MOST_POINTS = 12_000; // over thirty years of days
const MOST_DENOISED_EPOCHS = 200_000;
const EPOCHS_AROUND = 90; // on either side of what is zoomed to
const LOAD_DELAY = 150; // milliseconds after the view last moved
const PRELOADED_SHARE = 0.25; // of the view, on either side of it
// The denoiser and the labelling are given this much more on either side, since they are unsure at the edges.
const DENOISER_CONTEXT = 2 * MINUTE;
const LABELLING_CONTEXT_EPOCHS = 1000;
const UNET_INTERVALS = [SECOND, SECOND / 5]; // those that the U-Net has weights for

/** Loads what its viewport shows, and draws it in Panels. */
export class StationChart {
  /** Is called with the station's runs whenever others are shown, and with null if too much is in view for any. */
  onStates = () => {};
  /** What is drawn, in the unit that is shown: `series`, `behind` and `curve` as in Panels, and `isThinned`. */
  drawn = {};
  #trendAt = () => 0; // what is subtracted, of a channel's index and a time
  #isDenoised = false;
  #drawingListeners = [];
  // What has been loaded: `overview`, `detail` and `denoised`, each {span, series, shown}, `curve`, which has no span,
  // and `states`, {span}.
  #loaded = {};

  /** The options are those of Panels. */
  constructor(page, station, options) {
    const { network, signal } = page;
    this.network = network;
    this.station = station;
    this.view = new Viewport(station.start, station.end, network.interval);
    this.view.keepInAddress(page);
    this.panels = new Panels(this.view, network, station.channels, options, signal);
    this.slots = { series: new Slot(signal), states: new Slot(signal), denoised: new Slot(signal) };
    const slotElements = Object.values(this.slots).map((slot) => slot.element);
    const overlay = h("div", { class: "overlay" }, slotElements);
    this.element = stack(viewportControls(this.view), h("div", { class: "overlaid" }, this.panels.element, overlay));

    const loadSoon = debounced(LOAD_DELAY, signal, () => this.#load());
    this.view.listen(() => {
      this.#show();
      loadSoon();
    });
    this.#load();
  }

  /** Subtracts {trend, bends} that have these channels, from a model or from `detrend`. Null puts them back. */
  removeTrend(preprocessing, channels = []) {
    const motionAt = preprocessing && smoothMotion(preprocessing);
    const places = this.station.channels.map((name) => channels.indexOf(name));
    this.#trendAt = (channel, time) => (!motionAt || places[channel] < 0 ? 0 : motionAt(places[channel], time));
    this.#convert();
  }

  /** Calls the listener whenever other epochs are drawn, or the same ones from another zero. */
  whenDrawn(listener) {
    this.#drawingListeners.push(listener);
  }

  /** Draws a fitted series over the epochs. It has the station's channels, in the API's unit. Null takes it away. */
  showCurve(series) {
    this.#loaded.curve = series && { series };
    this.#convert();
  }

  /** Shows a period with some epochs on either side, and scrolls the chart into sight. */
  zoomAround(from, to) {
    const margin = EPOCHS_AROUND * this.network.interval;
    this.view.set(from - margin, to + margin);
    this.element.scrollIntoView({ block: "nearest" });
  }

  denoise(isOn) {
    this.#isDenoised = isOn;
    this.#show();
    this.#loadDenoised();
  }

  /** Reads the states again, after the model or a decision has changed. */
  reloadStates() {
    this.#loaded.states = null;
    this.#loadStates();
  }

  #epochsIn([from, to]) {
    return Math.min(this.station.epochs, (to - from) / this.network.interval);
  }

  #coversView(part) {
    return Boolean(part) && part.span[0] <= this.view.from && part.span[1] >= this.view.to;
  }

  /** Tells whether a loaded part has all that is in view, and finely enough. */
  #isEnough(part) {
    if (!this.#coversView(part)) return false;
    const [from, to] = part.span;
    const isThinned = this.#epochsIn(part.span) > MOST_POINTS;
    return !isThinned || to - from < 2.5 * this.view.length;
  }

  #load() {
    this.#loadSeries();
    this.#loadStates();
    this.#loadDenoised();
  }

  #loadSeries() {
    const loaded = this.#loaded;
    if (this.#isEnough(loaded.overview) || this.#isEnough(loaded.detail)) {
      this.slots.series.show();
      return;
    }
    this.slots.series.load("Loading the series", async ({ signal }) => {
      loaded.overview ??= await this.#readPart([this.view.start, this.view.end], signal);
      this.#convert();
      if (this.#isEnough(loaded.overview)) return;
      loaded.detail = await this.#readPart(this.view.widened(PRELOADED_SHARE), signal);
      this.#convert();
    });
  }

  async #readPart(span, signal) {
    const { channels, station: code } = this.station;
    const [series] = await readSeries(this.network, [code], { span, channels, mostEpochs: MOST_POINTS }, signal);
    return { span, series: series ?? emptySeries(code, channels) };
  }

  #loadStates() {
    if (this.#coversView(this.#loaded.states)) {
      this.slots.states.show();
      return;
    }
    const span = this.#spanToLabel();
    if (this.#epochsIn(span) > MOST_LABELLED_OF_A_STATION) {
      this.#showStates(null, null);
      this.slots.states.show(notice("Zoom in to see the states."));
      return;
    }
    this.slots.states.load("Labelling", async ({ signal }) => {
      this.#showStates(await readStationStates(this.network, this.station.station, span, signal), span);
    });
  }

  #spanToLabel() {
    if (this.station.epochs <= MOST_LABELLED_OF_A_STATION) return [this.view.start, this.view.end];
    const context = LABELLING_CONTEXT_EPOCHS * this.network.interval;
    const [from, to] = this.view.widened(PRELOADED_SHARE);
    return [from - context, to + context];
  }

  #showStates(runs, span) {
    this.#loaded.states = span && { span };
    this.panels.show({ runs });
    this.onStates(runs);
  }

  #loadDenoised() {
    const span = this.view.widened(PRELOADED_SHARE);
    if (!this.#isDenoised || this.#isEnough(this.#loaded.denoised)) {
      this.slots.denoised.show();
    } else if (this.#epochsIn(span) > MOST_DENOISED_EPOCHS) {
      this.slots.denoised.show(notice("Zoom in to see it denoised."));
    } else {
      this.slots.denoised.load("Denoising", async (task) => {
        this.#loaded.denoised = { span, series: await this.#computeDenoised(span, task) };
        this.#convert();
      });
    }
  }

  async #computeDenoised(span, task) {
    const { network } = this;
    const { station: code, channels } = this.station;
    const [from, to] = span;
    const datetime = period(from - DENOISER_CONTEXT, to + DENOISER_CONTEXT);
    const denoising = {
      series: { network: network.id, stations: [code], datetime },
      method: UNET_INTERVALS.includes(network.interval) ? "unet" : "wiener",
    };
    const thinning = {
      series: { process: "denoise", inputs: denoising },
      datetime: period(from, to),
      max_points: MOST_POINTS,
    };
    const result = await compute("select", thinning, task);
    const series = emptySeries(code, channels, thinnedGap(network, channels, span, MOST_POINTS));
    appendEpochs(series, result.series[0]);
    return series;
  }

  /** Brings every loaded series into the unit that is shown, from one zero and less the trend. */
  #convert() {
    const { overview, detail, denoised, curve } = this.#loaded;
    if (!overview) return;
    const zeros = zerosOf(overview.series, this.network);
    const trendAtStart = zeros.map((_, channel) => this.#trendAt(channel, this.station.start));
    const zeroAt = (channel, time) => zeros[channel] + this.#trendAt(channel, time) - trendAtStart[channel];
    for (const part of [overview, detail, denoised, curve]) {
      if (part) part.shown = inShownUnit(part.series, this.network, zeroAt);
    }
    this.#show();
  }

  #show() {
    const { overview, detail, denoised, curve } = this.#loaded;
    const raw = this.#coversView(detail) ? detail : overview;
    const showsDenoised = this.#isDenoised && this.#coversView(denoised) && denoised.shown;
    const front = showsDenoised ? denoised : raw;
    const content = { series: front?.shown, behind: showsDenoised ? raw?.shown : null, curve: curve?.shown };
    this.drawn = { ...content, isThinned: Boolean(front) && this.#epochsIn(front.span) > MOST_POINTS };
    this.panels.show(content);
    for (const listener of this.#drawingListeners) listener();
  }
}
