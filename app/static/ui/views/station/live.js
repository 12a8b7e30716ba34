// A station's live view: strip charts of its latest epochs and of their 3-D range, and its latest changes.

import { Panels } from "../../charts/panels.js";
import { Viewport } from "../../charts/viewport.js";
import { formatDuration, instant, iso } from "../../core/time.js";
import { oncePerFrame } from "../../core/timing.js";
import { followNetwork, heldBack } from "../../data/live.js";
import { followCauses } from "../../data/live-causes.js";
import { rangeSettings } from "../../data/ranges.js";
import {
  appendEpochs,
  dropBefore,
  emptySeries,
  inShownUnit,
  readSeries,
  usualGap,
  zerosOf,
} from "../../data/series.js";
import { readStationStates, relabel } from "../../data/states.js";
import { rangeControls } from "../../map/themes/range.js";
import { Caption, frameOf } from "../../widgets/caption.js";
import { choice, labelled, link, toggle } from "../../widgets/controls.js";
import { noChange, notAnalysed, stale } from "../../widgets/data-states.js";
import { fill, h } from "../../widgets/dom.js";
import { card, row, sheet } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { LiveBar } from "../shared/live-bar.js";
import { stationHeading } from "../shared/station-heading.js";
import { Moment } from "../shared/station-moment.js";
import { changesTable } from "./changes.js";
import { changesFile, seriesFile } from "./files.js";
import { rangeChart } from "./range-chart.js";

const LENGTHS = [60, 300, 900, 3600]; // epochs
const USUAL_LENGTH = 300;
const MOST_CHANGES = 50;

export function showLiveStation(page, station) {
  new LiveStationView(page, station).show();
}

class LiveStationView {
  #runs = null;
  #zeros = null;
  #drawn = {};
  #isLabelled = false;
  #changesList = h("div");

  constructor(page, station) {
    const { network, parameters, signal } = page;
    const { station: code, channels } = station;
    this.page = page;
    this.station = station;
    this.epochs = LENGTHS.find((length) => String(length) === parameters.epochs) ?? USUAL_LENGTH;
    this.duration = this.epochs * network.interval;
    this.rangeSettings = rangeSettings(network, parameters);
    this.isDenoised = network.isHighRate && Boolean(parameters.denoise);
    this.raw = emptySeries(code, channels, usualGap(network));
    this.denoised = emptySeries(code, channels, usualGap(network));
    this.view = new Viewport(station.end - this.duration, station.end, network.interval);
    this.panels = new Panels(this.view, network, channels, { height: 110, hasTimes: false, isStill: true }, signal);
    this.bar = new LiveBar(page, (time) => ({ period: `${iso(time - this.duration)}/${iso(time)}` }));
    this.redraw = oncePerFrame(signal, () => this.#draw());
  }

  show() {
    const { page, station } = this;
    const { network, signal } = page;
    const { receive, release } = heldBack((data, filter) => this.#receive(data, filter));
    const filters = this.isDenoised ? ["evaluate", "denoise"] : ["evaluate"];
    const subscription = { filters, positions: true, stations: station.station, receive, missed: page.reload };
    const advice = followNetwork(page, subscription, signal);
    const loading = new Slot(signal);
    loading.load("Loading the latest epochs", async (task) => {
      await this.#loadStored(task.signal);
      release();
      this.#listChanges();
      this.redraw();
    });

    const lengths = LENGTHS.map((length) => [length, formatDuration(length * network.interval)]);
    const lengthChoice = choice(lengths, this.epochs, (epochs) => page.change({ epochs }));
    const controls = row(labelled("The last", lengthChoice), rangeControls(page, this.rangeSettings));
    const ranges = rangeChart(this.view, network.unit, this.rangeSettings, this.raw, signal);
    const denoiseSwitch = toggle("Denoise", this.isDenoised, (isOn) => page.change({ denoise: isOn && 1 }));
    const moment = new Moment(page, this.view, (flag) => this.panels.show({ moment: flag }), { isLive: true });
    this.caption = this.#makeCaption([this.panels.element, ranges.element]);
    page.show(
      sheet(
        stationHeading(page, station, network.isHighRate && denoiseSwitch, this.bar.element),
        card(
          null,
          this.caption.element,
          controls,
          loading.element,
          this.panels.element,
          ranges.element,
          advice,
          moment.element,
        ),
        card("Changes", this.#changesList),
      ),
    );
  }

  #makeCaption(charts) {
    const { page, station } = this;
    const { network } = page;
    const data = [
      { label: "Data", extension: "csv", make: () => seriesFile(network, this.view, this.#drawn) },
      { label: "Changes", extension: "changes.csv", make: () => changesFile(network, station, this.#runs) },
    ];
    const caption = new Caption(page, { data, figure: () => charts });
    caption.show({
      subject: this.isDenoised ? "Live denoised series" : "Live series",
      stations: [station.station],
      frame: frameOf([station]),
      units: network.quantity === "displacement" ? "mm from the first epoch read" : network.unit.name,
    });
    return caption;
  }

  /** Returns the time of the first epoch that is needed, for the charts and for their first range. */
  #firstNeeded(end) {
    return end - this.duration - this.rangeSettings.windowLength;
  }

  async #loadStored(signal) {
    const { network } = this.page;
    const { station: code, channels, end } = this.station;
    // This reaches beyond the end, for whatever has been stored since the station was looked up.
    const span = [this.#firstNeeded(end), end + this.duration];
    const [[series], runs] = await Promise.all([
      readSeries(network, [code], { span, channels }, signal),
      readStationStates(network, code, span, signal),
    ]);
    Object.assign(this.raw, series); // in place, since the chart of ranges holds it
    this.#runs = runs;
    this.#isLabelled = Boolean(runs.model);
  }

  #receive(data, filter) {
    const series = filter === "denoise" ? this.denoised : this.raw;
    for (const entry of data.series ?? []) appendEpochs(series, entry);
    for (const labels of data.segmentations ?? []) this.#takeLabels(labels);
    followCauses(this.page, this.station.station, this.#runs.changes, () => this.#listChanges());
    this.redraw();
  }

  #takeLabels(labels) {
    const runs = this.#runs;
    relabel(runs, labels, this.view.from);
    const announced = [...labels.changes, ...(labels.departures ?? [])];
    if (this.#isLabelled && !announced.length) return;
    this.#isLabelled = true;
    const changeByTime = new Map(runs.changes.map((change) => [instant(change.time), change]));
    for (const change of announced) {
      // A change that is announced again may have got its cause meanwhile.
      const isNews = change.cause || !changeByTime.has(instant(change.time));
      if (isNews) changeByTime.set(instant(change.time), change);
    }
    runs.changes = [...changeByTime.values()].slice(-MOST_CHANGES);
    runs.changed = runs.changes.map((change) => instant(change.time));
    runs.channels = labels.channels;
    this.#listChanges();
  }

  #listChanges() {
    const { changes, channels } = this.#runs;
    fill(this.#changesList, changes.length ? changesTable(this.page, channels, changes) : this.#whyNoChanges());
  }

  #whyNoChanges() {
    const storedHref = this.page.href("station", { station: this.station.station });
    const storedLink = link("See the stored record", storedHref, { class: "button" });
    const { warnings } = this.#runs;
    if (warnings.length) return stale(`The model needs retraining: ${warnings.join("; ")}.`, storedLink);
    if (this.#isLabelled) return noChange("None so far, in the epochs that have a state.", storedLink);
    return notAnalysed(
      "No epoch has a state yet. That takes a model, and a chain that ends in `evaluate`.",
      storedLink,
    );
  }

  #draw() {
    const { network } = this.page;
    const end = this.raw.time.at(-1) ?? this.station.end;
    dropBefore(this.raw, this.#firstNeeded(end));
    dropBefore(this.denoised, this.#firstNeeded(end));
    if (this.raw.time.length) this.#zeros ??= zerosOf(this.raw, network);
    const shown = (series) => inShownUnit(series, network, (channel) => this.#zeros[channel]);
    if (this.isDenoised) this.#drawn = { series: shown(this.denoised), behind: shown(this.raw) };
    else this.#drawn = { series: shown(this.raw) };
    this.panels.show({ runs: this.#runs, ...this.#drawn });
    this.caption.show({ period: [end - this.duration, end] });
    this.view.setBounds(end - this.duration, end);
    this.bar.show(end);
  }
}
