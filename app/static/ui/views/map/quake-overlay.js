// Detected and catalogue earthquakes up to the map's time, the latest of them standing out.

import { h } from "../../core/dom.js";
import { fixed } from "../../core/numbers.js";
import { notice, Slot } from "../../core/slot.js";
import { DAY, formatDuration, formatTime, HOUR, iso, MINUTE, period } from "../../core/time.js";
import { debounced } from "../../core/timing.js";
import { button, choice, labelled, link } from "../../core/widgets.js";
import { eventTitle, magnitudeText, readCatalogue, readEvents } from "../../data/events.js";
import { boxOf } from "../../map/frame.js";
import { catalogueMark, detectedMark, legend } from "../../map/marks.js";

const MOST = 1000;
const LEAST_MAGNITUDES = [2, 3, 4, 5, 6, 7];

export class QuakeOverlay {
  events = [];
  #catalogue = [];
  #isCut = false;

  /** `changed()` is called when there are others, and `jump(time)` moves the map's time. */
  constructor(page, map, { isLive, changed, jump }) {
    const { network, signal } = page;
    Object.assign(this, {
      page,
      map,
      isLive,
      changed,
      jump,
      recent: network.isFast ? 10 * MINUTE : 30 * network.interval,
    });
    const options = [["none", "None"], ...LEAST_MAGNITUDES.map((least) => [least, `M ${least} and up`])];
    this.least = options.find(([value]) => String(value) === page.parameters.quakes)?.[0] ?? (network.isFast ? 3 : 5);
    const [events, catalogue] = [new Slot(signal), new Slot(signal)];
    const loadEvents = (task) => this.#loadEvents(task);
    if (isLive) events.keep("Loading events", 2000, loadEvents);
    else events.load("Loading events", loadEvents);
    const loadCatalogue = () => {
      if (isLive) catalogue.keep("Loading the catalogue", MINUTE / 2, (task) => this.#loadCatalogue(task));
      else catalogue.load("Loading the catalogue", (task) => this.#loadCatalogue(task));
    };
    const choose = (least) => {
      this.least = least;
      page.remember({ quakes: least });
      loadCatalogue();
    };
    map.on(
      "moveend",
      debounced(300, signal, () => this.#isHeld() || loadCatalogue()),
    );
    loadCatalogue();
    this.element = h(
      "div",
      {},
      labelled("Catalogue earthquakes", choice(options, this.least, choose)),
      events.element,
      catalogue.element,
    );
  }

  #isHeld() {
    return !this.#isCut && this.bounds.contains(this.map.getBounds());
  }

  #period() {
    const { start, end, isFast } = this.page.network;
    return this.isLive
      ? `${iso(end - (isFast ? HOUR : 365 * DAY))}/..`
      : period(start - this.recent, end + this.recent);
  }

  async #loadEvents({ signal }) {
    const query = { network: this.page.network.id, datetime: this.#period(), limit: this.isLive ? 20 : MOST / 2 };
    this.events = (await readEvents(query, signal)).items.filter((event) => event.kind !== "planted");
    this.changed();
  }

  async #loadCatalogue({ signal }) {
    this.bounds = this.map.getBounds().pad(0.5);
    const query = { bbox: boxOf(this.bounds).join(), datetime: this.#period(), min_magnitude: this.least, limit: MOST };
    const { items, after } = this.least === "none" ? { items: [] } : await readCatalogue(query, signal);
    [this.#catalogue, this.#isCut] = [items.sort((one, other) => one.magnitude - other.magnitude), Boolean(after)];
    this.changed();
    return after && notice(`Only ${MOST} earthquakes are shown. Zoom in, or choose a larger magnitude.`);
  }

  at(time) {
    const { network } = this.page;
    // A daily position is of its whole day. A live event may be later than what the theme has reached.
    const until = this.isLive ? Infinity : time + network.interval / 2;
    const entry = (quake, markOf, title, more) => {
      const isRecent = time - quake.time < this.recent;
      return {
        ...quake,
        isRecent,
        mark: markOf(quake.magnitude, isRecent),
        label: isRecent && quake.magnitude && magnitudeText(quake),
        text: () => [
          h("b", {}, title),
          h("div", {}, `${formatTime(quake.time)} UTC, ${fixed(quake.depth_km, 0)} km deep`),
        ],
        actions: () => [!this.isLive && button("Go to its time", () => this.jump(quake.time)), more],
      };
    };
    const listed = this.#catalogue.filter((quake) => quake.time <= until && quake.longitude !== null);
    const detected = this.events.filter((event) => event.kind === "earthquake" && event.time <= until).reverse();
    const open = (event) => link("Open the event", this.page.href("events", { id: event.id }));
    return [
      ...listed.map((quake) => entry(quake, catalogueMark, `${magnitudeText(quake)} ${quake.place ?? quake.id}`)),
      ...detected.map((event) => entry(event, detectedMark, `${eventTitle(event)}, detected`, open(event))),
    ].sort((one, other) => one.isRecent - other.isRecent);
  }

  legend() {
    const within = `within ${formatDuration(this.recent)}`;
    return legend([
      ...(this.page.network.isFast ? [[detectedMark(5), `Detected here, ${within}`]] : []),
      [catalogueMark(5), `Catalogue, ${within}`],
      [catalogueMark(5, false), "Earlier; size is magnitude"],
    ]);
  }
}
