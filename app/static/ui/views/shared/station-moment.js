// The time or the event that a station's charts mark, and the links that show it in other views.

import { Problem } from "../../api/http.js";
import { formatTime, iso, parseTime } from "../../core/time.js";
import { causeText, eventTitle } from "../../data/event-text.js";
import { readEvent } from "../../data/events.js";
import { button, link } from "../../widgets/controls.js";
import { h, refill } from "../../widgets/dom.js";
import { row, stack } from "../../widgets/layout.js";
import { warning } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { timeField } from "../../widgets/time-field.js";

const MOMENT_COLOUR = "#5b3a9b";
const EPOCHS_AROUND = 90; // on either side of an event
const DOUBLE_CLICK_TIME = 350; // milliseconds

/** Obeys `t` and `event` in the address. `draw(flag)` is to paint it, as `paintFlag` does, and gets null for none. */
export class Moment {
  #event = null;
  #links = h("span", { class: "row" });
  #clickTimer = null;

  constructor(page, view, draw, { isLive = false } = {}) {
    this.page = page;
    this.view = view;
    this.draw = draw;
    this.isLive = isLive;
    this.slot = new Slot(page.signal);
    this.field = timeField("Marked time", page.network.interval, (time) => this.#markAndReveal(time));
    const label = !isLive && h("label", { class: "toggle" }, "Marked time", this.field.element);
    this.element = stack(row(label, this.#links), this.slot.element);
    this.element.classList.add("moment");
    if (!isLive) view.listen(() => this.#showLinks());
    // A double click shows the whole series, and must not move the mark.
    page.root.addEventListener("dblclick", () => clearTimeout(this.#clickTimer), { signal: page.signal });
    if (page.parameters.event) this.slot.load("Loading the event", ({ signal }) => this.#loadEvent(signal));
    this.#show();
  }

  /** The instant that is marked, or null. */
  get time() {
    return parseTime(this.page.parameters.t) ?? this.#event?.time ?? null;
  }

  /** The parameters that pass the time and the selection on to another view. */
  get parameters() {
    const { period, event, station } = this.page.parameters;
    if (this.isLive) return { station, live: 1 };
    const { from, to, isWhole } = this.view;
    const time = this.time ?? (isWhole ? null : (from + to) / 2);
    return { station, t: time !== null && iso(time), period, event };
  }

  /** Marks an instant in place of any event, or with null nothing. */
  mark(time) {
    this.#event = null;
    this.slot.show();
    this.page.remember({ t: time === null ? null : iso(time), event: null });
    this.#show();
  }

  /** Marks an instant that was clicked, unless a second click follows. */
  markClicked(time) {
    clearTimeout(this.#clickTimer);
    this.#clickTimer = setTimeout(() => this.mark(time), DOUBLE_CLICK_TIME);
  }

  #markAndReveal(time) {
    const { view } = this;
    this.mark(time);
    if (!view.contains(time)) view.set(time - view.length / 2, time + view.length / 2);
  }

  async #loadEvent(signal) {
    const { page, view } = this;
    try {
      this.#event = await readEvent(page.parameters.event, signal);
    } catch (error) {
      if (!(error instanceof Problem) || ![400, 404].includes(error.status)) throw error;
      const forget = button("Unmark it", () => this.mark(parseTime(page.parameters.t)));
      return warning(`There is no event ${page.parameters.event}. It may have been deleted.`, forget);
    }
    const { time, end } = this.#event;
    const isInRecord = end >= view.start && time <= view.end;
    const margin = Math.max(EPOCHS_AROUND * view.interval, end - time);
    if (isInRecord && !this.isLive && !page.parameters.period) view.set(time - margin, end + margin);
    this.#show();
  }

  #show() {
    const { time } = this;
    const event = this.#event;
    const timeText = time === null ? "" : formatTime(time, this.view.interval);
    this.field.element.value = timeText;
    if (event) this.draw({ from: event.time, to: event.end, colour: MOMENT_COLOUR, label: eventTitle(event) });
    else this.draw(time === null ? null : { from: time, to: time, colour: MOMENT_COLOUR, label: timeText });
    this.#showLinks();
  }

  #showLinks() {
    const { page, parameters, time, view } = this;
    const event = this.#event;
    const isOutside = !this.isLive && time !== null && (time < view.start || time > view.end);
    const when = parameters.t ? " at this time" : "";
    const eventText = event && [eventTitle(event), causeText(event)].filter(Boolean).join(": ");
    refill(
      this.#links,
      event && link(eventText, page.href("events", { id: event.id })),
      isOutside && h("span", {}, "It lies outside this record."),
      link(`Map${when}`, page.href("map", parameters)),
      link(`Overview${when}`, page.href("overview", parameters)),
      time !== null && button("Unmark", () => this.mark(null), { class: "plain" }),
    );
  }
}
