// One event of the overview: what it was, its stations on a map, and their traces. These share one time and one station.

import { formatDuration, formatPeriod, formatTime, instant } from "../../core/time.js";
import { describeEvent } from "../../data/event-text.js";
import { readEarthquake } from "../../data/events.js";
import { mapElement } from "../../map/station-map.js";
import { choice, link } from "../../widgets/controls.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { card, row, stack } from "../../widgets/layout.js";
import { warning } from "../../widgets/notices.js";
import { eventBadges, RETRACTION } from "../events/description.js";
import { EventMap } from "../events/event-map.js";
import { EventTraces } from "../events/traces-panel.js";
import { eventCaption } from "../shared/event-files.js";
import { eventLinks } from "../shared/event-links.js";

const MOST_TRACES = 8;
const EPOCHS_AROUND = 10; // that the slider reaches before the event and after it

/** Returns the time at which an event has moved its stations all the way. */
export const settledTime = (event) => (event.settled ? instant(event.settled) : event.end);

/** Lays an event out in an element that is on the page. `onChange({time, station})` tells what the user has chosen. */
export class EventStory {
  #title = h("h2");
  #facts = h("span");
  #retraction = h("div");
  #links = row();
  #stationChoice = h("span");
  #clock = h("span");
  #place = h("span");

  constructor(page, element, stations, event, onChange, signal) {
    const { interval } = page.network;
    this.page = page;
    this.key = event.key;
    this.onChange = onChange;
    this.slider = h("input", { type: "range", step: interval, "aria-label": "Time of the map" });
    this.slider.addEventListener("input", () => onChange({ time: this.origin + this.slider.valueAsNumber }));
    const setTime = (time) => onChange({ time: this.origin + Math.round((time - this.origin) / interval) * interval });
    this.traces = new EventTraces(page, signal, { most: MOST_TRACES, onClick: setTime, control: this.#stationChoice });
    this.caption = eventCaption(page, stations);
    const mapArea = mapElement("The event's stations");
    const keyElement = h("div", { class: "map-key" });
    const timeBar = h("div", { class: "story-time" }, this.#clock, this.slider);
    const panels = h("div", { class: "story-panels" }, stack(mapArea, timeBar, keyElement), this.traces.element);
    const heading = h("div", { class: "story-heading" }, this.#title, h("p", {}, this.#facts, this.#place));
    fill(element, card(null, heading, this.#retraction, this.#links, panels, this.caption.element));
    this.#links.classList.add("not-in-figure");
    this.slider.classList.add("not-in-figure");
    this.map = new EventMap(page, { mapArea, keyElement }, stations, event, signal);
    this.map.onStationClick((station) => onChange({ station }));
    this.#namePlace(event.earthquake, signal);
  }

  /** An event has only the id of its cause in the catalogue, which also knows where that was. */
  async #namePlace(earthquake, signal) {
    if (earthquake?.source !== "catalogue") return;
    const entry = await readEarthquake(earthquake.id, signal).catch(() => null); // it may have been withdrawn
    fill(this.#place, entry?.place && ` · ${entry.place}`);
  }

  /** Shows a version of the event. `time` and `station` are null until the user chooses them. */
  show(event, { time, station }) {
    const { page } = this;
    const shownTime = time ?? settledTime(event);
    const details = event.id && link("Details", page.href("events", { event: event.id }));
    refill(this.#title, titleOf(event));
    refill(this.#facts, factsOf(page.network, event));
    refill(this.#retraction, event.retracted && warning(RETRACTION));
    refill(this.#links, eventLinks(page, event, { time, station }), details);
    this.#showStationChoice(event, station);
    this.#showTime(event, shownTime);
    this.caption.show(event);
    this.map.show(event, { time: shownTime, station });
    this.traces.show(event, { time: shownTime, station });
  }

  #showStationChoice(event, station) {
    const codes = new Set([station, ...event.stations.map((moved) => moved.station)].filter(Boolean));
    const options = [["", "Mark a station"], ...[...codes].sort()];
    // It is made afresh only for other stations, or a list that is open would close.
    if (String(options) !== this.listedStations) {
      const choose = (code) => this.onChange({ station: code || null });
      fill(this.#stationChoice, choice(options, station, choose, { "aria-label": "Marked station" }));
      this.listedStations = String(options);
    }
    this.#stationChoice.firstChild.value = station ?? "";
  }

  #showTime(event, time) {
    const { interval } = this.page.network;
    // The slider counts from an epoch, so that each of its steps is one. An origin time lies between epochs.
    this.origin = event.kind === "earthquake" ? Math.round(event.time / interval) * interval : event.time;
    const epochsUntil = (instantOfTime) => Math.round((instantOfTime - this.origin) / interval);
    const first = Math.min(-EPOCHS_AROUND, epochsUntil(time));
    const last = Math.max(epochsUntil(event.end) + EPOCHS_AROUND, epochsUntil(time));
    Object.assign(this.slider, { min: first * interval, max: last * interval, value: time - this.origin });
    const text = formatTime(time, interval);
    this.slider.ariaValueText = text;
    this.#clock.textContent = text;
  }
}

function titleOf(event) {
  const { title, cause } = describeEvent(event);
  return [title, " ", eventBadges(event), h("span", { class: "cause" }, ` · ${cause}`)];
}

function factsOf({ interval, unit }, event) {
  const settled = settledTime(event);
  const isSlow = event.motion === "slow";
  const facts = [
    `${formatPeriod(event.time, isSlow ? settled : event.time, interval)} UTC`,
    isSlow && `over ${formatDuration(settled - event.time + interval)}`,
    event.size && `up to ${unit.format(event.size, null, 0)} ${unit.name}`,
    event.mechanism && `${event.mechanism.faulting} faulting`,
    event.persistence === "reverts" && `undone by ${formatTime(event.end, interval)}`,
  ];
  return facts.filter(Boolean).join(" · ");
}
