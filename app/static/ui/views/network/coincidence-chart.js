// The chart of how many stations change together, among those that the map shows, and the choice of one of its peaks.

import { makeChart } from "../../charts/chart.js";
import { verticalLine } from "../../charts/lines.js";
import { Viewport } from "../../charts/viewport.js";
import { viewportControls } from "../../charts/viewport-controls.js";
import { csvFile } from "../../core/files.js";
import { counted } from "../../core/formatting.js";
import { highest } from "../../core/numbers.js";
import { BLUE, GREY, VERMILION } from "../../core/palette.js";
import { formatPeriod, formatTime, iso, parseTime, period } from "../../core/time.js";
import { debounced } from "../../core/timing.js";
import { describeEvent, eventTitle } from "../../data/event-text.js";
import { offsetsOf } from "../../data/events.js";
import { arrowKey, arrowsOf } from "../../map/arrows.js";
import { fitMap } from "../../map/base-map.js";
import { boxOf, isInBox } from "../../map/boxes.js";
import { legend } from "../../map/legend.js";
import { makeMark, PLAIN_MARK } from "../../map/marks.js";
import { button, link } from "../../widgets/controls.js";
import { noChange, noData } from "../../widgets/data-states.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { hint, inlineHint, stack } from "../../widgets/layout.js";
import { coincidences, peaksOf } from "./coincidence.js";

const CHOSEN_MARK = makeMark("diamond", 7.5, VERMILION);
const MOST_PEAKS = 8;
const MOST_NAMED_STATIONS = 60;
const CLICK_REACH = 10; // pixels
const EPOCHS_AROUND = 90; // that a station's link shows on either side; an event counts as no longer than this
const LIST_DELAY = 100; // milliseconds after the view last moved
const WHOLE_STEPS = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000]; // between the ticks of a count

/** Its `element` has the charts, `peaks` lists the highest peaks, and `selection` describes the chosen one. */
export class CoincidenceChart {
  peaks = stack();
  selection = h("div", { class: "stack", "aria-live": "polite" });
  #codesInRegion = [];
  #windows = [];
  #chosenTime;

  /** `source` comes from change-sources.js. Changes within `windowLength` of each other count as together. */
  constructor(page, map, stations, source, windowLength) {
    this.page = page;
    this.network = page.network;
    this.map = map;
    this.stations = stations;
    this.source = source;
    this.windowLength = windowLength;
    this.#chosenTime = parseTime(page.parameters.peak);
    this.view = new Viewport(...source.span, page.network.interval);
    this.view.keepInAddress(page);
    this.charts = [this.#makeCountsChart(), this.#makeReportingChart()];
    const chartElements = this.charts.map((chart) => chart.element);
    this.figure = h("div", {}, chartElements);
    this.element = stack(viewportControls(this.view), this.figure);
    this.view.listen(debounced(LIST_DELAY, page.signal, () => this.#listPeaks()));
    map.leaflet.on("moveend", () => this.#recount());
    this.#recount();
    if (this.#chosenTime === null) this.#choosePassedOn(page.parameters);
  }

  /** The period that it shows, as [from, to]. */
  get period() {
    const [start, end] = this.source.span;
    return [Math.max(this.view.from, start), Math.min(this.view.to, end)];
  }

  /** Makes a table of the counts that it shows. */
  countsFile() {
    const rows = this.#windowsInView().map((peak) => [iso(peak.time), peak.count, [...peak.codes()].sort().join(" ")]);
    return csvFile(["time", "count", "stations"], rows);
  }

  /** Chooses the peak of the event or the time that another view has passed on. */
  #choosePassedOn({ event: id, t }) {
    const time = this.source.events.find((event) => id && event.id === id)?.time ?? parseTime(t);
    const timePerPixel = (this.windowLength + this.network.interval) / CLICK_REACH;
    if (time !== null) this.#chooseNear(time, timePerPixel);
  }

  #makeCountsChart() {
    const options = {
      title: this.source.title,
      height: 110,
      hasTimes: false,
      yAxis: { incrs: WHOLE_STEPS },
      range: () => [0, 1.25 * Math.max(highest(this.#windowsInView().map(({ count }) => count)), 2)],
      draw: (canvas) => this.#drawCounts(canvas),
      onClick: (time, timePerPixel) => this.#chooseNear(time, timePerPixel),
    };
    return makeChart(this.view, options, this.page.signal);
  }

  #makeReportingChart() {
    const headroom = 1.1;
    const options = {
      title: "Stations with data",
      height: 44,
      yAxis: { splits: (plot) => [0, Math.round(plot.scales.y.max / headroom)] },
      range: (_plot, _least, most) => [0, headroom * (most || 1)],
      data: () => this.source.reporting(this.#codesInRegion, this.view.from, this.view.to),
      series: [{ stroke: GREY, fill: `${GREY}22` }],
      onClick: (time, timePerPixel) => this.#chooseNear(time, timePerPixel),
    };
    return makeChart(this.view, options, this.page.signal);
  }

  #windowsInView() {
    return this.#windows.filter(({ time }) => this.view.contains(time));
  }

  #recount() {
    const { map, source } = this;
    const box = boxOf(map.leaflet.getBounds());
    // With no coordinates at all, there is no region to speak of.
    const inRegion = map.stations.length ? map.stations.filter((station) => isInBox(box, station)) : this.stations;
    this.#codesInRegion = inRegion.map(({ station }) => station);
    const changes = this.#codesInRegion.map((code) => [code, source.changesByCode.get(code) ?? []]);
    this.#windows = coincidences(changes, this.windowLength);
    this.#choose(this.#chosenTime);
  }

  #drawCounts(canvas) {
    const { context, height, x, y } = canvas;
    const chosenTime = this.#chosenTime;
    if (chosenTime !== null) verticalLine(canvas, chosenTime, VERMILION, [3, 3]);
    const width = Math.max(2, 0.8 * (x(this.network.interval) - x(0)));
    const drawBar = ({ time, count }) => context.fillRect(x(time) - width / 2, y(count), width, height);
    const windows = this.#windowsInView();
    context.fillStyle = BLUE;
    windows.filter(({ time }) => time !== chosenTime).forEach(drawBar);
    context.fillStyle = VERMILION;
    windows.filter(({ time }) => time === chosenTime).forEach(drawBar);
  }

  /** Returns the stored event that a peak belongs to, if there is one. */
  #eventAt(peak) {
    const { interval } = this.network;
    const slack = 2 * interval;
    const fitting = this.source.events.filter((event) => {
      // Changes that were all over before an event began are not of it.
      const hasBegun = event.time - slack <= peak.last;
      const isOver = peak.time > Math.min(event.end, event.time + EPOCHS_AROUND * interval) + slack;
      return hasBegun && !isOver && event.stations.some(({ station }) => this.#codesInRegion.includes(station));
    });
    // The step that a detected earthquake makes is stored too, and knows only the catalogue's causes.
    return fitting.find((event) => event.kind === "earthquake") ?? fitting[0];
  }

  #listPeaks() {
    const stationCount = this.#codesInRegion.length;
    const title = h("h2", {}, "Highest peaks ", inlineHint(`${counted(stationCount, "station")} in view`));
    const items = peaksOf(this.#windowsInView(), this.windowLength, MOST_PEAKS).map((peak) => this.#peakItem(peak));
    if (items.length) refill(this.peaks, title, h("ul", { class: "choices" }, items));
    else refill(this.peaks, title, this.#noPeakNotice());
  }

  #noPeakNotice() {
    const { map, view } = this;
    const showAll = button("Show the whole network", () => {
      fitMap(map.leaflet, map.stations);
      view.reset();
    });
    if (!this.#codesInRegion.length) return noData("The map shows no station.", showAll);
    return noChange("No two of them change together in this period. Allow more time, or look further.", showAll);
  }

  #peakItem(peak) {
    const event = this.#eventAt(peak);
    const label = [
      h("b", {}, formatTime(peak.time, this.network.interval)),
      ` ${counted(peak.count, "station")}`,
      h("small", {}, event ? summaryOf(event) : this.source.result ? "no event" : "no stored event"),
    ];
    const attributes = { "aria-pressed": String(peak.time === this.#chosenTime), "data-key": peak.time };
    const chooseButton = button(label, () => this.#choose(peak.time), attributes);
    return h("li", {}, chooseButton);
  }

  /** Chooses the highest bar near a click, and of equal ones the nearest. */
  #chooseNear(clickTime, timePerPixel) {
    const distanceOf = ({ time }) => Math.abs(time - clickTime);
    const near = this.#windows.filter((candidate) => distanceOf(candidate) <= CLICK_REACH * timePerPixel);
    near.sort((one, other) => other.count - one.count || distanceOf(one) - distanceOf(other));
    this.#choose(near[0]?.time ?? null);
  }

  #choose(time) {
    this.#chosenTime = time;
    this.page.remember({ peak: time === null ? null : iso(time) });
    const peak = this.#windows.find((candidate) => candidate.time === time);
    if (peak) this.#showPeak(peak);
    else this.#showNoPeak();
    this.#listPeaks();
    for (const chart of this.charts) chart.update();
  }

  #showNoPeak() {
    const hrefOf = (code) => this.page.href("station", { station: code });
    this.map.show({ lookOf: () => ({ mark: PLAIN_MARK }), hrefOf, arrows: null });
    fill(this.selection, hint("Click a peak to see its stations on the map."));
  }

  #showPeak(peak) {
    const { interval, unit } = this.network;
    const codes = peak.codes();
    const event = this.#eventAt(peak);
    const arrows = event ? arrowsOf(offsetsOf(event), "offset", unit.name) : null;
    const margin = EPOCHS_AROUND * interval;
    const around = period(peak.time - margin, peak.time + margin);
    const hrefOf = (code) => this.page.href("station", { station: code, period: around });
    this.map.show({ lookOf: (code) => ({ mark: codes.has(code) ? CHOSEN_MARK : PLAIN_MARK }), hrefOf, arrows });

    const text = `Changed ${formatPeriod(peak.time, peak.time + this.windowLength - interval, interval)}`;
    const namedCodes = [...codes].sort().slice(0, MOST_NAMED_STATIONS);
    const links = namedCodes.map((code) => link(code, hrefOf(code)));
    fill(
      this.selection,
      legend([{ mark: CHOSEN_MARK, text, count: codes.size }]),
      event && h("p", {}, this.#eventLink(event), ` · ${describeEvent(event).cause}`),
      arrows && arrowKey(arrows, " of its offsets"),
      h("p", { class: "codes" }, links),
    );
  }

  #eventLink(event) {
    if (!event.id) return eventTitle(event); // a scan found it, and did not store it
    return link(eventTitle(event), this.page.href("overview", { event: event.id }));
  }
}

/** Names an event's cause. A detected earthquake is its own. */
function summaryOf(event) {
  const { title, cause } = describeEvent(event);
  return event.kind === "earthquake" ? title : cause;
}
