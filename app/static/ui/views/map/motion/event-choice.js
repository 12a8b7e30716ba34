// The choice of the stored event that an overlay shows. The address keeps it as `event`.

import { eventLine } from "../../../data/event-text.js";
import { readEvent } from "../../../data/events.js";
import { choice, labelled } from "../../../widgets/controls.js";
import { h, refill } from "../../../widgets/dom.js";

export class EventChoice {
  element = h("div");

  /** `suits(event)` tells which events can be chosen. Until one is, it is that with the greatest `sizeOf(event)`. */
  constructor(page, update, { label, suits, sizeOf }) {
    Object.assign(this, { page, update, label, suits, sizeOf });
  }

  /** Returns a text that changes with the chosen event. */
  keyAt({ events }) {
    if (!events) return "loading";
    const event = this.#among(events);
    this.#showOptions(events, event);
    return event ? `${event.id} ${event.updated}` : String(this.page.parameters.event);
  }

  /** Returns the chosen event, which need not be among the map's, or null if none suits. */
  async read(events, signal) {
    const id = this.page.parameters.event;
    const event = this.#among(events) ?? (id ? await readEvent(id, signal) : null);
    return event && this.suits(event) ? event : null;
  }

  #among(events) {
    const id = this.page.parameters.event;
    if (id) return events.find((event) => String(event.id) === String(id));
    return events.filter(this.suits).toSorted((one, other) => this.sizeOf(other) - this.sizeOf(one))[0];
  }

  #showOptions(events, chosen) {
    const { interval } = this.page.network;
    const options = events.filter(this.suits).map((event) => [event.id, eventLine(event, interval)]);
    if (!chosen) options.unshift(["", "Choose…"]);
    const choose = (id) => {
      this.page.remember({ event: id });
      this.update();
    };
    refill(this.element, events.some(this.suits) && labelled(this.label, choice(options, chosen?.id, choose)));
  }
}
