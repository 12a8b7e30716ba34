// The detected earthquakes and those of the catalogue, up to the map's time. The latest of them stand out.

import { fixed } from "../../core/formatting.js";
import { DAY, formatDuration, formatTime, HOUR, iso, MINUTE, period, SECOND } from "../../core/time.js";
import { debounced } from "../../core/timing.js";
import { describeEvent, magnitudeText } from "../../data/event-text.js";
import { readCatalogue, readEvents } from "../../data/events.js";
import { hasPlace } from "../../data/features.js";
import { boxOf } from "../../map/boxes.js";
import { legend } from "../../map/legend.js";
import { catalogueMark, detectedMark } from "../../map/marks.js";
import { button, choice, labelled, link } from "../../widgets/controls.js";
import { cutOff } from "../../widgets/data-states.js";
import { h } from "../../widgets/dom.js";
import { Slot } from "../../widgets/slot.js";

const MOST_FROM_CATALOGUE = 1000;
const MOST_EVENTS = 500;
const MOST_LIVE_EVENTS = 20;
const LEAST_MAGNITUDES = [2, 3, 4, 5, 6, 7];
const LIVE_EVENTS_POLL = 2 * SECOND;
const LIVE_CATALOGUE_POLL = 30 * SECOND;
const MOVE_DELAY = 300; // milliseconds after the map has moved

/** Loads the network's `events`, and the catalogue around what the map shows. Its `element` has the choice of those. */
export class QuakeOverlay {
  events = null; // until they have come
  #catalogue = [];
  #catalogueBounds = null;
  #isCatalogueCutShort = false;

  /** `onChange()` is called when there are other earthquakes, and `jumpTo(time)` moves the map's time. */
  constructor(page, leaflet, { isLive, onChange, jumpTo }) {
    const { network, parameters, signal } = page;
    this.page = page;
    this.leaflet = leaflet;
    this.isLive = isLive;
    this.onChange = onChange;
    this.jumpTo = jumpTo;
    this.recentAge = network.isHighRate ? 10 * MINUTE : 30 * network.interval;
    const options = [["none", "None"], ...LEAST_MAGNITUDES.map((least) => [least, `M ${least} and up`])];
    const isKnown = options.some(([value]) => String(value) === parameters.quakes);
    const usualMagnitude = network.isHighRate ? 3 : 5;
    this.leastMagnitude = isKnown ? parameters.quakes : usualMagnitude;

    this.eventsSlot = new Slot(signal);
    this.catalogueSlot = new Slot(signal);
    const onMove = debounced(MOVE_DELAY, signal, () => {
      if (!this.#coversMap()) this.#loadCatalogue();
    });
    leaflet.on("moveend", onMove);

    const magnitudeChoice = choice(options, this.leastMagnitude, (least) => {
      this.leastMagnitude = least;
      page.remember({ quakes: least });
      this.#loadCatalogue();
    });
    const control = labelled("Catalogue earthquakes", magnitudeChoice);
    this.element = h("div", {}, control, this.eventsSlot.element, this.catalogueSlot.element);
  }

  /** Begins to load. This may call `onChange()` at once. */
  load() {
    this.#loadOrPoll(this.eventsSlot, "Loading events", LIVE_EVENTS_POLL, (task) => this.#readEvents(task));
    this.#loadCatalogue();
  }

  /** Returns the earthquakes up to a time, as a StationMap takes them. The recent ones come last, and so lie on top. */
  shownAt(time) {
    // A daily position is of its whole day. A live event may be later than what the theme has reached.
    const until = this.isLive ? Infinity : time + this.page.network.interval / 2;
    const quakes = [];
    for (const quake of this.#catalogue) {
      if (quake.time > until || !hasPlace(quake)) continue;
      const title = `${magnitudeText(quake)} ${quake.place ?? quake.id}`;
      quakes.push(this.#forMap(quake, time, { markOf: catalogueMark, title }));
    }
    for (const event of this.events?.toReversed() ?? []) {
      if (event.time > until || event.kind !== "earthquake") continue;
      const described = describeEvent(event);
      const title = `${described.title}, detected; ${described.cause}`;
      const eventLink = link("Open the event", this.page.href("events", { id: event.id }));
      quakes.push(this.#forMap(event, time, { markOf: detectedMark, title, eventLink }));
    }
    return quakes.sort((one, other) => Number(one.isRecent) - Number(other.isRecent));
  }

  legend() {
    const within = `within ${formatDuration(this.recentAge)}`;
    const entries = [
      { mark: catalogueMark(5), text: `Catalogue, ${within}` },
      { mark: catalogueMark(5, false), text: "Earlier; size is magnitude" },
    ];
    if (this.page.network.isHighRate) entries.unshift({ mark: detectedMark(5), text: `Detected here, ${within}` });
    return legend(entries);
  }

  #forMap(quake, time, { markOf, title, eventLink }) {
    const isRecent = time - quake.time < this.recentAge;
    const details = () => `${formatTime(quake.time)} UTC, ${fixed(quake.depth_km, 0)} km deep`;
    return {
      ...quake,
      isRecent,
      mark: markOf(quake.magnitude, isRecent),
      label: isRecent && quake.magnitude ? magnitudeText(quake) : null,
      text: () => [h("b", {}, title), h("div", {}, details())],
      actions: () => [!this.isLive && button("Go to its time", () => this.jumpTo(quake.time)), eventLink],
    };
  }

  #loadOrPoll(slot, label, livePoll, work) {
    if (this.isLive) slot.poll(label, livePoll, work);
    else slot.load(label, work);
  }

  #loadCatalogue() {
    const work = (task) => this.#readCatalogue(task);
    this.#loadOrPoll(this.catalogueSlot, "Loading the catalogue", LIVE_CATALOGUE_POLL, work);
  }

  #coversMap() {
    return !this.#isCatalogueCutShort && this.#catalogueBounds.contains(this.leaflet.getBounds());
  }

  #period() {
    const { start, end, isHighRate } = this.page.network;
    if (!this.isLive) return period(start - this.recentAge, end + this.recentAge);
    const lookBack = isHighRate ? HOUR : 365 * DAY;
    return `${iso(end - lookBack)}/..`;
  }

  async #readEvents({ signal }) {
    const limit = this.isLive ? MOST_LIVE_EVENTS : MOST_EVENTS;
    const { items, after } = await readEvents(
      { network: this.page.network.id, datetime: this.#period(), limit },
      signal,
    );
    this.events = items.filter((event) => event.kind !== "planted");
    this.onChange();
    if (!after) return null;
    return cutOff(`These are the latest ${limit} events.`, link("See all events", this.page.href("events")));
  }

  async #readCatalogue({ signal }) {
    this.#catalogueBounds = this.leaflet.getBounds().pad(0.5);
    const query = {
      bbox: boxOf(this.#catalogueBounds).join(),
      datetime: this.#period(),
      min_magnitude: this.leastMagnitude,
      limit: MOST_FROM_CATALOGUE,
    };
    const { items, after } = this.leastMagnitude === "none" ? { items: [] } : await readCatalogue(query, signal);
    this.#catalogue = items.sort((one, other) => one.magnitude - other.magnitude);
    this.#isCatalogueCutShort = Boolean(after);
    this.onChange();
    if (!after) return null;
    return cutOff(`These are ${MOST_FROM_CATALOGUE} of the earthquakes. Zoom in, or choose a larger magnitude.`);
  }
}
