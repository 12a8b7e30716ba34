// Coincident changes over time, among the stations that the map shows.

import { chart, verticalLine } from "../../charts/chart.js";
import { Viewport, viewportControls } from "../../charts/viewport.js";
import { fill, h, refill } from "../../core/dom.js";
import { submit } from "../../core/jobs.js";
import { count, extent } from "../../core/numbers.js";
import { BLUE, GREY, VERMILION } from "../../core/palette.js";
import { caveats, notice, Slot } from "../../core/slot.js";
import { formatDuration, formatPeriod, formatTime, iso, parseTime, period } from "../../core/time.js";
import { debounced } from "../../core/timing.js";
import { button, choice, hint, labelled, link, row, toggle } from "../../core/widgets.js";
import { causeText, eventTitle, offsetsOf, readEvents } from "../../data/events.js";
import { knownStations } from "../../data/networks.js";
import { arrowKey, arrowsOf } from "../../map/arrows.js";
import { boxOf, isIn } from "../../map/frame.js";
import { legend, mark, PLAIN } from "../../map/marks.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { placesNotice } from "../map/opening.js";
import { offerToSegment } from "../segmenting.js";
import { coincidences, peaksOf } from "./coincidence.js";
import { fromModels, fromScan } from "./sources.js";

const CHOSEN = mark("diamond", 7.5, VERMILION);
const MOST_PEAKS = 8;
const REACH = 10; // pixels
const AROUND = 90; // epochs

class Coincidences {
  #counts = [];
  #codes = [];

  constructor(page, map, stations, source, events, window) {
    const { network, signal } = page;
    Object.assign(this, { page, network, map, stations, source, events, window });
    this.view = new Viewport(...source.span, network.interval);
    this.view.keepIn(page);
    this.chosen = parseTime(page.parameters.peak);
    const onClick = (time, perPixel) => {
      const near = this.#counts.filter((one) => Math.abs(one.time - time) <= REACH * perPixel);
      this.#choose(
        near.sort((one, other) => other.count - one.count || Math.abs(one.time - time) - Math.abs(other.time - time))[0]
          ?.time ?? null,
      );
    };
    const whole = { yAxis: { incrs: [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000] }, onClick };
    const range = () => [0, 1.25 * Math.max(extent(this.#inView().map((one) => one.count))[1], 2)];
    const stems = chart(
      this.view,
      { ...whole, title: source.title, height: 110, hasTimes: false, range, draw: (canvas) => this.#draw(canvas) },
      signal,
    );
    const data = () => source.reporting(this.#codes, this.view.from, this.view.to);
    const series = [{ stroke: GREY, fill: `${GREY}22` }];
    const reporting = chart(
      this.view,
      {
        ...whole,
        title: "Stations with data",
        yAxis: { splits: (plot) => [0, Math.round(plot.scales.y.max / 1.1)] },
        height: 44,
        data,
        series,
        range: (_, __, most) => [0, 1.1 * (most || 1)],
      },
      signal,
    );
    this.charts = [stems, reporting];
    this.element = h(
      "div",
      { class: "stack" },
      viewportControls(this.view),
      h("div", {}, stems.element, reporting.element),
    );
    [this.peaks, this.selection] = [h("div", { class: "stack" }), h("div", { class: "stack", "aria-live": "polite" })];
    this.view.listen(debounced(100, signal, () => this.#list()));
    map.map.on("moveend", () => this.#count());
    this.#count();
  }

  #inView() {
    return this.#counts.filter(({ time }) => time >= this.view.from && time <= this.view.to);
  }

  #count() {
    const box = boxOf(this.map.map.getBounds());
    // With no coordinates at all, there is no region to speak of.
    const inside = this.map.stations.length ? this.map.stations.filter((station) => isIn(box, station)) : this.stations;
    this.#codes = inside.map((station) => station.station);
    this.#counts = coincidences(
      this.#codes.map((code) => [code, this.source.changed.get(code) ?? []]),
      this.window,
    );
    this.#choose(this.chosen);
  }

  #draw(canvas) {
    const { context, height, x, y } = canvas;
    if (this.chosen !== null) verticalLine(canvas, this.chosen, VERMILION, [3, 3]);
    const width = Math.max(2, 0.8 * (x(this.network.interval) - x(0)));
    for (const { time, count: stations } of this.#inView().sort(
      (one, other) => (one.time === this.chosen) - (other.time === this.chosen),
    )) {
      context.fillStyle = time === this.chosen ? VERMILION : BLUE;
      context.fillRect(x(time) - width / 2, y(stations), width, height);
    }
  }

  /** Changes that were all over before an event began are not of it. */
  #eventAt({ time, last }) {
    const slack = 2 * this.network.interval;
    const isThen = (event) =>
      event.time - slack <= last && time <= Math.min(event.end, event.time + AROUND * this.network.interval) + slack;
    const fitting = this.events.filter(
      (event) => isThen(event) && event.stations.some(({ station }) => this.#codes.includes(station)),
    );
    // The step that a detected earthquake makes is stored too, and knows only the catalogue's causes.
    return fitting.find((event) => event.kind === "earthquake") ?? fitting[0];
  }

  #list() {
    const entry = (peak) => {
      const [{ time, count: stations }, event] = [peak, this.#eventAt(peak)];
      const label = [
        h("b", {}, formatTime(time, this.network.interval)),
        ` ${count(stations, "station")}`,
        event && h("small", {}, causeText(event) || eventTitle(event)),
      ];
      return h(
        "li",
        {},
        button(label, () => this.#choose(time), { "aria-pressed": String(time === this.chosen), "data-key": time }),
      );
    };
    const peaks = peaksOf(this.#inView(), this.window, MOST_PEAKS);
    const lack = this.#codes.length
      ? "No two of them change together. Zoom out, or allow more time."
      : "Move the map to some stations.";
    refill(
      this.peaks,
      h("h2", {}, "Highest peaks ", h("span", { class: "hint" }, `${count(this.#codes.length, "station")} in view`)),
      peaks.length ? h("ul", { class: "choices" }, peaks.map(entry)) : hint(lack),
    );
  }

  #choose(time) {
    const { page, network } = this;
    this.chosen = time;
    page.remember({ peak: time !== null && iso(time) });
    const peak = this.#counts.find((one) => one.time === time);
    const [codes, event] = [peak?.codes() ?? new Set(), peak && this.#eventAt(peak)];
    const arrows = event ? arrowsOf(offsetsOf(event), "offset", network.unit.name) : null;
    const around = codes.size > 0 && period(time - AROUND * network.interval, time + AROUND * network.interval);
    const hrefOf = (code) => page.href("station", { station: code, period: around });
    this.map.show({ look: (code) => ({ mark: codes.has(code) ? CHOSEN : PLAIN }), hrefOf, arrows });
    const isShown = codes.size > 0;
    fill(
      this.selection,
      !isShown && hint("Click a peak to see its stations on the map."),
      isShown &&
        legend([
          [
            CHOSEN,
            `Changed ${formatPeriod(time, time + this.window - network.interval, network.interval)}`,
            codes.size,
          ],
        ]),
      arrows &&
        arrowKey(arrows, [
          " in the event: ",
          event.id ? link(eventTitle(event), page.href("events", { id: event.id })) : eventTitle(event),
        ]),
      isShown &&
        h(
          "p",
          { class: "codes" },
          [...codes]
            .sort()
            .slice(0, 60)
            .map((code) => link(code, hrefOf(code))),
        ),
    );
    this.#list();
    for (const one of this.charts) one.update();
  }
}

function scanning(page, map, shownPeriod) {
  const [slot, keep] = [new Slot(page.signal), toggle("Store its events", false)];
  const scan = () =>
    slot.act("Starting the scan", async () => {
      const series = {
        network: page.network.id,
        datetime: shownPeriod(),
        bbox: map.stations.length ? boxOf(map.map.getBounds()) : undefined,
      };
      const save = keep.firstChild.checked;
      const { jobID } = await submit("network-changes", { series, save }, { role: save ? "write" : "compute" });
      page.change({ job: jobID, peak: null });
    });
  const back = page.parameters.job && button("Count changes of state", () => page.change({ job: null, peak: null }));
  const about = hint("The scan needs no models. It tells events from chance, and looks for their causes.");
  return h(
    "div",
    { class: "stack" },
    row(button("Scan this region and period", scan), keep, back),
    about,
    slot.element,
  );
}

export async function mount(page) {
  const { network, parameters, signal } = page;
  const stations = await knownStations(network, signal);
  const [element, side, slot] = [mapElement("The region"), h("aside", { class: "side" }), new Slot(signal)];
  page.show(h("div", { class: "split" }, element, h("div", { class: "foot charted" }, slot.element), side));
  const map = new StationMap(element, stations, signal, { page });
  map.show({ hrefOf: (code) => page.href("station", { station: code }) });

  const windows = (
    network.isFast ? [15, 5, 60].map((seconds) => Math.ceil((seconds * 1000) / network.interval)) : [1, 3, 7, 31]
  ).filter((one, at, all) => all.indexOf(one) === at);
  const epochs = windows.find((one) => String(one) === parameters.within) ?? windows[0];
  const options = windows
    .toSorted((one, other) => one - other)
    .map((one) => [one, formatDuration(one * network.interval)]);
  const found = h("div", { class: "stack" });
  let shown = null;
  side.append(
    h(
      "div",
      { class: "stack" },
      labelled(
        "Together means within",
        choice(options, epochs, (within) => page.change({ within, peak: null })),
      ),
      placesNotice(page, stations),
    ),
    found,
    scanning(page, map, () => (shown ? period(shown.view.from, shown.view.to) : undefined)),
  );

  slot.load(parameters.job ? "Scanning" : "Labelling the stations", async (task) => {
    const source = await (parameters.job
      ? fromScan(parameters.job, task)
      : fromModels(network, parseTime(parameters.t) ?? network.end, task));
    if (source.lacksModels) return offerToSegment(page);
    const events =
      source.events ??
      (await readEvents({ network: network.id, datetime: period(...source.span), limit: 500 }, task.signal)).items;
    shown = new Coincidences(
      page,
      map,
      stations,
      source,
      events.filter((event) => event.kind !== "planted"),
      epochs * network.interval,
    );
    const [from, to] = source.span;
    const step = (label, time) => button(label, () => page.change({ t: iso(time), period: null, peak: null }));
    const isPart = !source.result && (from > network.start || to < network.end);
    fill(
      found,
      isPart &&
        notice(
          "The network is too large to count at once.",
          from > network.start && step("Earlier", from - 0.7 * (to - from)),
          to < network.end && step("Later", to + 0.2 * (to - from)),
        ),
      shown.selection,
      shown.peaks,
      source.result && [hint(`The scan found ${count(events.length, "event")}.`), caveats(source.result)],
    );
    return shown.element;
  });
}
