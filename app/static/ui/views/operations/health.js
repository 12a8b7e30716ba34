// The view `operations/health`: which stations are silent, frozen, noisy or late, at present or over a period.

import { csvFile } from "../../core/files.js";
import { formatDuration, formatTime, iso, MINUTE, SECOND } from "../../core/time.js";
import { hasPlace } from "../../data/features.js";
import { isExpectedToReport, readHealth } from "../../data/health.js";
import { readStations } from "../../data/stations.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { Caption } from "../../widgets/caption.js";
import { link } from "../../widgets/controls.js";
import { cutOff, noData, stale } from "../../widgets/data-states.js";
import { h, refill } from "../../widgets/dom.js";
import { card, hint, sideBySide, stack, wideSheet } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import { askedPeriod, healthControls, latencyLimits, periodUntil } from "./health-controls.js";
import { GROUPS, HealthList } from "./health-list.js";

const LEAST_POLL = 5 * SECOND;

export async function mountHealth(page) {
  const { network, parameters, signal } = page;
  const [stations, isReporting] = await Promise.all([
    readStations(network, signal),
    isExpectedToReport(network, signal),
  ]);
  const asked = askedPeriod(page);
  // By the clock, every station of a finished record would be silent.
  const isFinished = !asked && !parameters.live && !isReporting;
  const span = isFinished ? periodUntil(network, network.end) : asked;
  new HealthView(page, stations, span).show(isFinished);
}

/** Leads from the address that the list of silent stations had. */
export function mountSilentStations(page) {
  location.replace(page.href("operations/health", { silent_after: page.parameters.over }));
}

class HealthView {
  #notices = stack();
  #map = null;

  /** `span` is [from, to], or null for the present. */
  constructor(page, stations, span) {
    this.page = page;
    this.stations = stations;
    this.span = span;
    this.controls = healthControls(page, span);
    this.hrefOf = (station) => page.href("station", { station, ...this.#timeForStation() });
    this.list = new HealthList(page, this.hrefOf);
  }

  show(isFinished) {
    const { page, list, stations } = this;
    const { network, signal } = page;
    const mapArea = stations.some(hasPlace) && mapElement("The stations by their health");
    const cards = sideBySide(card("Stations, sickest first", list.element), mapArea && card("Where they are", mapArea));
    this.body = h("div", { class: "stack health", hidden: true }, list.counts, cards);
    this.mapArea = mapArea;
    const data = [{ label: "CSV", extension: "csv", make: () => this.#file() }];
    this.caption = new Caption(page, { data, figure: () => [this.body] });
    this.caption.element.hidden = true;
    const slot = new Slot(signal);
    const why = isFinished && hint("No feed writes to this network, so it is judged at the end of its record.");
    const controls = card(null, this.controls.element, why);
    page.show(wideSheet(operationTabs(page), controls, slot.element, this.#notices, this.caption.element, this.body));

    const update = async (task) =>
      this.#draw(await readHealth(network, stations, this.span, latencyLimits(page), task));
    // The server takes longer over a large network: so it is asked each 10 s for 10,000 stations.
    const pause = network.isHighRate ? Math.max(LEAST_POLL, network.stations) : MINUTE;
    if (this.span) slot.load("Judging the stations", update);
    else slot.poll("Judging the stations", pause, update);
  }

  #timeForStation() {
    const { network, parameters } = this.page;
    return this.span ? { period: parameters.period, t: parameters.t } : { live: network.isHighRate && 1 };
  }

  #draw(health) {
    const { network } = this.page;
    const { start, end, entries } = health;
    this.controls.show(start, end);
    const subject = this.span ? "Health" : "Health at present";
    const units = network.unit.name && `scatter in ${network.unit.name}`;
    this.caption.show({ subject, period: [start, end], units });
    this.caption.element.hidden = false;
    this.body.hidden = false;
    refill(this.#notices, this.#silenceNotice(health), this.#partNotice(health));
    this.list.show(entries);
    if (this.mapArea) this.#drawMap(entries);
  }

  #drawMap(entries) {
    const byCode = new Map(entries.map((entry) => [entry.station, entry]));
    const withEpochs = this.stations.filter((station) => station.epochs && hasPlace(station));
    const focus = withEpochs.length ? withEpochs : undefined;
    this.#map ??= new StationMap(this.mapArea, this.stations, this.page.signal, { focus });
    const lookOf = (code) => {
      const { mark, label } = GROUPS[byCode.get(code)?.group ?? "empty"];
      return { mark, text: () => label };
    };
    this.#map.show({ lookOf, hrefOf: this.hrefOf });
  }

  #silenceNotice({ entries }) {
    const { page } = this;
    const recordLink = link(
      "Judge the end of the record",
      page.href("operations/health", { t: iso(page.network.end) }),
      {
        class: "button",
      },
    );
    if (this.span) {
      const hasEpochs = entries.some(({ completeness }) => completeness > 0);
      return !hasEpochs && noData("No station has an epoch in this period.", recordLink);
    }
    if (entries.some(({ state }) => state !== "silent")) return null;
    const latencies = entries.map(({ latency }) => latency ?? Infinity);
    const shortest = latencies.reduce((least, latency) => Math.min(least, latency));
    const since = Number.isFinite(shortest) ? ` Nothing has come for ${formatDuration(shortest * SECOND)}.` : "";
    const sourceLink = link("See its source", page.href("operations/flows"), { class: "button" });
    return stale(`The whole network has stopped.${since}`, sourceLink, recordLink);
  }

  #partNotice({ start, examinedFrom }) {
    if (examinedFrom <= start) return null;
    const from = formatTime(examinedFrom, this.page.network.interval);
    return cutOff(
      `The period has too many epochs to read. States and scatter are from ${from} UTC on, and the completeness ` +
        "before that is an estimate. Choose a shorter period to judge an earlier time.",
    );
  }

  #file() {
    const { unit } = this.page.network;
    const headings = ["station", "name", "state", "has_epochs", "latency (s)", "completeness", unit.label("scatter")];
    const rows = this.list.matching.map(({ station, name, state, group, latency, completeness, scatter }) => {
      const shownScatter = scatter === null ? null : Number((scatter * unit.factor).toPrecision(7));
      return [station, name, state, group !== "empty", latency, completeness, shownScatter];
    });
    return csvFile(headings, rows);
  }
}
