// Loads an event's traces, and keeps their record section current while the event goes on.

import { signalSeries } from "../../core/timing.js";
import { link } from "../../widgets/controls.js";
import { noData } from "../../widgets/data-states.js";
import { fill, h } from "../../widgets/dom.js";
import { stack } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { readTraces } from "./event-traces.js";
import { RecordSection } from "./record-section.js";

/** `most` limits the traces. The other options are those of a RecordSection. */
export class EventTraces {
  #holder = h("div");
  #section = null;
  #event = null;
  #marked = { time: null, station: null };
  #version = null; // of what is to be shown

  constructor(page, signal, { most, ...options } = {}) {
    Object.assign(this, { page, most, options });
    this.slot = new Slot(signal);
    this.nextSectionSignal = signalSeries(signal);
    this.element = stack(this.#holder, this.slot.element);
  }

  /** Shows a version of the event. `marked` has a `time` and a `station` that stand out. */
  show(event, marked = this.#marked) {
    this.#event = event;
    this.#marked = marked;
    this.#section?.mark(marked);
    const version = JSON.stringify([event.updated, marked.station]);
    if (version === this.#version) return;
    this.#version = version;
    // The load would never finish if each version began it again.
    if (!this.slot.isBusy) this.slot.load("Loading the traces", (task) => this.#load(task));
  }

  /** Loads the traces, and does so again until they are those of the latest version. */
  async #load({ signal }) {
    const { page } = this;
    let loadedVersion = null;
    while (loadedVersion !== this.#version) {
      loadedVersion = this.#version;
      const event = this.#event;
      const traces = await readTraces(page.network, event, { most: this.most, station: this.#marked.station }, signal);
      if (!traces.length) {
        const importLink = link("Import files", page.href("operations/import"));
        return noData("None of its stations has epochs from that time any more.", importLink);
      }
      this.#draw(traces, event);
    }
  }

  #draw(traces, event) {
    // A section's height is set for its number of traces.
    if (this.#section?.traces.length === traces.length) {
      this.#section.show(traces, event);
      return;
    }
    const focused = document.activeElement;
    this.#section = new RecordSection(this.page, traces, event, this.nextSectionSignal(), this.options);
    this.#section.mark(this.#marked);
    fill(this.#holder, this.#section.element);
    if (this.#holder.contains(focused)) focused.focus();
  }
}
