// All that is shown of one event, which is kept current while the event goes on.

import { mapElement } from "../../map/station-map.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { card, sideBySide, stack } from "../../widgets/layout.js";
import { eventCaption } from "../shared/event-files.js";
import { catalogueMatch, eventFacts } from "./description.js";
import { EventMap } from "./event-map.js";
import { magnitudeChart } from "./magnitude.js";
import { eventStationsTable } from "./stations-table.js";
import { EventTraces } from "./traces-panel.js";

/** Lays an event out in an element that is on the page. `show(event)` takes each later version of it. */
export class EventDetail {
  #facts = stack();
  #match = h("div");
  #stationsTable = stack();
  #event = null;

  constructor(page, element, stations, event, signal) {
    this.page = page;
    this.id = event.id;
    this.traces = new EventTraces(page, signal);
    this.magnitude = event.kind === "earthquake" ? magnitudeChart(page.network, signal) : null;
    const mapArea = mapElement("The event's stations");
    const keyElement = h("div", { class: "map-key" });
    const left = stack(card(null, this.#facts), card("Traces", this.traces.element));
    const right = stack(
      card(null, mapArea, keyElement),
      this.magnitude && card(null, this.magnitude.element),
      card("USGS match", this.#match),
    );
    const columns = sideBySide(left, right);
    this.caption = eventCaption(page, stations, () => [columns]);
    fill(element, this.caption.element, columns, card(null, this.#stationsTable));
    this.map = new EventMap(page, { mapArea, keyElement }, stations, event, signal);
    this.show(event);
  }

  show(event) {
    const isUnchanged = JSON.stringify(event) === JSON.stringify(this.#event);
    if (isUnchanged) return;
    this.#event = event;
    refill(this.#facts, eventFacts(this.page, event));
    refill(this.#match, catalogueMatch(this.page, event));
    refill(this.#stationsTable, eventStationsTable(this.page, event));
    this.map.show(event);
    this.magnitude?.show(event);
    this.traces.show(event);
    this.caption.show(event);
  }
}
