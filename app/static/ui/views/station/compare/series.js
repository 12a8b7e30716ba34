// The card with the charts of the stations that are compared.

import { Comparison } from "../../../charts/comparison.js";
import { chartKey } from "../../../charts/key.js";
import { viewportControls } from "../../../charts/viewport-controls.js";
import { csvFile } from "../../../core/files.js";
import { iso } from "../../../core/time.js";
import { debounced } from "../../../core/timing.js";
import { emptySeries, inShownUnit, readSeries } from "../../../data/series.js";
import { smoothMotion } from "../../../data/trends.js";
import { Caption, frameOf } from "../../../widgets/caption.js";
import { button, toggle } from "../../../widgets/controls.js";
import { noData } from "../../../widgets/data-states.js";
import { h, refill } from "../../../widgets/dom.js";
import { card, hint } from "../../../widgets/layout.js";
import { warning } from "../../../widgets/notices.js";
import { Slot } from "../../../widgets/slot.js";
import { Moment } from "../../shared/station-moment.js";
import { askedRemoval, removalChoice } from "../../shared/trend-switch.js";
import { heading, scaled } from "../files.js";
import { epochsInView, THINNED } from "../series-caption.js";

const MOST_POINTS = 12_000; // of a station
const LOAD_DELAY = 150; // milliseconds after the view last moved
const LEAST_HEIGHT = 150; // pixels, of a channel's chart
const LANE_HEIGHT = 48; // pixels, of a station that is stacked

/** Has the card's `element`. It loads what its viewport shows. */
export class ComparedSeries {
  #loaded = null; // {span, isThinned, series}
  #motions = null; // until the rates have come
  #traces = [];
  #notices = h("div");

  constructor(page, stations, view) {
    const { network, parameters, signal } = page;
    Object.assign(this, { page, network, stations, view });
    this.channels = network.channels.filter((name) => stations.some(({ channels }) => channels.includes(name)));
    this.isStacked = parameters.layout === "stacked";
    const height = Math.max(this.isStacked ? LANE_HEIGHT * stations.length : 0, LEAST_HEIGHT);
    const onClick = (time) => moment.markClicked(time);
    this.chart = new Comparison(view, network, this.channels, { height, onClick }, signal);
    const moment = new Moment(page, view, (flag) => this.chart.show({ moment: flag }));
    const key = chartKey(...stations.map(({ station, colour }) => ({ label: station, colour, shape: "dot" })));
    const data = [{ label: "Data", extension: "csv", make: () => this.#file() }];
    this.caption = new Caption(page, { data, figure: () => [this.chart.element, key] });
    this.slot = new Slot(signal);

    const controls = viewportControls(view);
    if (network.isDaily) controls.append(removalChoice(page, () => this.#convert()));
    controls.append(toggle("Stacked", this.isStacked, (isOn) => page.change({ layout: isOn && "stacked" })));
    const charts = h(
      "div",
      { class: "overlaid" },
      this.chart.element,
      h("div", { class: "overlay" }, this.slot.element),
    );
    const howTo = hint("Drag to zoom, double-click to see all, and click to mark a time. Masked epochs are drawn too.");
    this.element = card(null, this.caption.element, controls, this.#notices, key, charts, moment.element, howTo);

    const loadSoon = debounced(LOAD_DELAY, signal, () => this.#load());
    view.listen(() => {
      this.#describe();
      loadSoon();
    });
    this.#describe();
    this.#load();
  }

  /** Takes a Map, by code, of the smooth motion that each station can be drawn less. */
  setMotions(motions) {
    this.#motions = motions;
    this.#convert();
  }

  #isThinned([from, to]) {
    const mostEpochs = Math.max(...this.stations.map(({ epochs }) => epochs));
    return Math.min(mostEpochs, (to - from) / this.network.interval) > MOST_POINTS;
  }

  #hasEnough() {
    if (!this.#loaded) return false;
    const { view } = this;
    const [from, to] = this.#loaded.span;
    const isFineEnough = !this.#loaded.isThinned || to - from < 2.5 * view.length;
    return from <= view.from && to >= view.to && isFineEnough;
  }

  #load() {
    if (this.#hasEnough()) {
      this.slot.show();
      return;
    }
    const { network, view, channels } = this;
    const whole = [view.start, view.end];
    const span = this.#isThinned(whole) ? view.widened(0.25) : whole;
    const codes = this.stations.map(({ station }) => station);
    this.slot.load("Loading the series", async ({ signal }) => {
      const series = await readSeries(network, codes, { span, channels, mostEpochs: MOST_POINTS }, signal);
      this.#loaded = { span, isThinned: this.#isThinned(span), series };
      this.#convert();
    });
  }

  #convert() {
    if (!this.#loaded) return;
    this.#traces = this.stations.map(({ station: code, colour }) => {
      const series = this.#loaded.series.find(({ station }) => station === code) ?? emptySeries(code, this.channels);
      return { colour, series: inShownUnit(series, this.network, this.#trendOf(code)) };
    });
    this.chart.show({ traces: this.#traces, isStacked: this.isStacked });
    this.#describe();
  }

  /** Returns what is subtracted from a station, as a function of a channel's index and a time. */
  #trendOf(code) {
    const motion = this.#motions?.get(code);
    const parts = motion && askedRemoval(this.page).partsOf(motion.parts);
    if (!parts) return () => 0;
    const motionAt = smoothMotion(parts);
    const places = this.channels.map((name) => motion.channels.indexOf(name));
    return (channel, time) => (places[channel] < 0 ? 0 : motionAt(places[channel], time));
  }

  #describe() {
    const { network, stations, view } = this;
    const codes = stations.map(({ station }) => station);
    const asked = this.#motions && askedRemoval(this.page).text;
    const withTrend = asked ? codes.filter((code) => !this.#motions.has(code)) : [];
    const exception = withTrend.length ? ` (but for ${withTrend.join(", ")})` : "";
    const removal = asked && withTrend.length < codes.length && asked + exception;
    const unitText =
      network.quantity === "displacement" ? "mm from each one's first epochs in view" : network.unit.name;
    const remarks = [unitText, removal, this.isStacked && "set apart", this.#loaded?.isThinned && THINNED];
    this.caption.show({
      subject: "Comparison",
      stations: codes,
      period: epochsInView(view),
      frame: frameOf(stations),
      units: remarks.filter(Boolean).join(", "),
    });

    const absent = this.#traces.filter(({ series }) => !series.time.some((time) => view.contains(time)));
    const absentCodes = absent.map(({ series }) => series.station).join(", ");
    const showAll = !view.isWhole && button("Show the whole records", () => view.reset());
    refill(
      this.#notices,
      absentCodes && this.#hasEnough() && noData(`No epochs in this period: ${absentCodes}.`, showAll),
      withTrend.length > 0 && warning(`Drawn with nothing removed, as no rate is known: ${withTrend.join(", ")}.`),
    );
  }

  #file() {
    const rows = this.#traces.flatMap(({ series }) => {
      const zeros = this.channels.map((_, channel) => this.chart.zeroOf(series, channel));
      const valuesAt = (row) =>
        series.columns.map((column, channel) => (column[row] === null ? null : scaled(column[row] - zeros[channel])));
      return series.time.flatMap((time, row) =>
        this.view.contains(time) ? [[series.station, iso(time), ...valuesAt(row)]] : [],
      );
    });
    return csvFile(["station", "time", ...this.channels.map((name) => heading(name, this.network.unit.name))], rows);
  }
}
