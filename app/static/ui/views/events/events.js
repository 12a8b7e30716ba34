// The view `events`: a list of the network's events, the newest first, beside the detail of one of them.

import { formatTime, SECOND } from "../../core/time.js";
import { oneAtATime, signalSeries } from "../../core/timing.js";
import { describeEvent, eventTitle } from "../../data/event-text.js";
import { readEvent, readEvents } from "../../data/events.js";
import { followNetwork } from "../../data/live.js";
import { isFed, readNetwork } from "../../data/networks.js";
import { detectorOf, readAnalysis } from "../../data/scans.js";
import { knownStations } from "../../data/stations.js";
import { Caption } from "../../widgets/caption.js";
import { button, choice, labelled, link } from "../../widgets/controls.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { stack, wideSheet } from "../../widgets/layout.js";
import { warning } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { AnalysisState } from "../shared/analysis.js";
import { eventsFile } from "../shared/event-files.js";
import { noEventsNotice } from "../shared/no-events.js";
import { eventTabs } from "../shared/tabs.js";
import { eventBadges } from "./description.js";
import { EventDetail } from "./detail.js";

const FIRST_PAGE = 25; // events
const OLDER_PAGE = 100;
// Events that a process stores, and matches in the catalogue, come on no topic of this network.
const EVENTS_POLL = 5 * SECOND;
const ANALYSIS_POLL = 15 * SECOND;
const KINDS = [
  ["", "All"],
  ["earthquake", "Earthquakes"],
  ["network-change", "Network changes"],
  ["coincident-changes", "Coincident changes"],
  ["range-exceedance", "Ranges exceeded"],
];
// Which kinds are shown first when none is chosen. An earthquake comes before the changes that it makes.
const KIND_RANKS = { earthquake: 1, planted: -1 };
const RETRACTED_RANK = -2;

export async function mountEvents(page) {
  const { network, parameters, signal } = page;
  page.remember({ event: parameters.event ?? parameters.id, id: null }); // older addresses have `id`
  const [stations, isLive] = await Promise.all([knownStations(network, signal), isFed(network, signal)]);
  new EventsView(page, stations, isLive).show();
}

class EventsView {
  #list = stack();
  #detailElement = stack();
  #missingEventWarning = h("div");
  #announcer = h("p", { class: "unseen", role: "status" }); // for screen readers
  #limit = FIRST_PAGE;
  #detail = null;
  #events = [];
  #analysis = null;
  #newestId; // undefined until the first list has come
  // Updates come each second, which may be sooner than a load is done.
  #update = oneAtATime(() => this.#load());

  constructor(page, stations, isLive) {
    this.page = page;
    this.stations = stations;
    this.isLive = isLive;
    this.polling = new Slot(page.signal);
    this.analysisSlot = new Slot(page.signal);
    this.analysisState = new AnalysisState(page, stations.length, () => this.#loadAnalysis());
    const data = [{ label: "List", extension: "csv", make: () => eventsFile(page.network, this.#events) }];
    this.caption = new Caption(page, { data });
    this.nextDetailSignal = signalSeries(page.signal);
  }

  show() {
    const { page, isLive } = this;
    const kindChoice = choice(KINDS, page.parameters.kind, (kind) => page.change({ kind, event: null }));
    const canBeReplayed = !isLive && page.network.isHighRate;
    const side = h(
      "aside",
      { class: "card" },
      labelled("Kind", kindChoice),
      isLive && this.#followDetector(),
      this.polling.element,
      this.#missingEventWarning,
      this.#list,
      this.caption.element,
      canBeReplayed && link("Replay this network live", page.href("operations/flows")),
      this.#announcer,
    );
    page.show(
      wideSheet(
        eventTabs(page),
        this.analysisSlot.element,
        this.analysisState.element,
        h("div", { class: "listed" }, side, this.#detailElement),
      ),
    );
    this.caption.show({ subject: "Events" });
    this.analysisSlot.poll("Loading what has been analysed", ANALYSIS_POLL, () => this.#loadAnalysis());
    this.#startPolling();
  }

  async #loadAnalysis() {
    const { page } = this;
    page.network = await readNetwork(page.network.id, page.signal);
    this.#analysis = await readAnalysis(page.network, page.signal);
    this.analysisState.show(this.#analysis);
    this.#refresh();
  }

  #followDetector() {
    const { page } = this;
    const receive = ({ events, revisions }) => {
      if (events.length || revisions?.length) this.#refresh();
    };
    const subscription = { filters: [detectorOf(page.network)], receive, missed: () => this.#refresh() };
    return followNetwork(page, subscription, page.signal);
  }

  #startPolling() {
    this.polling.poll("Loading events", EVENTS_POLL, this.#update);
  }

  /** Loads the events now. If that fails, the slot tries again and shows the failure. */
  #refresh() {
    this.#update().catch(() => this.#startPolling());
  }

  async #load() {
    const { network, parameters, signal } = this.page;
    const query = { network: network.id, kind: parameters.kind, limit: this.#limit, include_retracted: "true" };
    const { items: events, after } = await readEvents(query, signal);
    const chosen = await this.#chosenEvent(events);
    // With none chosen, each new earthquake takes the place of the last.
    const event = chosen ?? foremost(events, this.isLive);
    if (event && event.network !== network.id) {
      this.page.change({ network: event.network });
      return;
    }
    this.#events = events;
    // A list that goes on under "Older" begins with its oldest event.
    this.caption.show({ period: [after ? events.at(-1).time : network.start, network.end] });
    this.#showDetail(event);
    this.#announce(events[0]);
    const items = events.map((listed) => this.#listItem(listed));
    refill(
      this.#list,
      chosen && this.isLive && button("Follow the newest", () => this.#choose(null)),
      h("ul", { class: "choices" }, items),
      after && button("Older", () => this.#listOlder()),
    );
  }

  /** Returns the event that the address names, which need not be in the list. */
  async #chosenEvent(events) {
    const { parameters, signal } = this.page;
    const id = parameters.event;
    if (!id) return null;
    try {
      return events.find((event) => event.id === id) ?? (await readEvent(id, signal));
    } catch (error) {
      if (error.status !== 404) throw error;
      const text = `There is no event ${id}. It may have been deleted; choose one from the list.`;
      fill(this.#missingEventWarning, warning(text));
      if (parameters.event === id) this.page.remember({ event: null });
      return null;
    }
  }

  #showDetail(event) {
    if (!event) {
      this.nextDetailSignal(); // which ends the last detail's work
      this.#detail = null;
      const { page } = this;
      const text = `No event of this kind is stored for ${page.network.id}.`;
      const showAll = page.parameters.kind && button("Show all kinds", () => page.change({ kind: null }));
      refill(this.#detailElement, this.#analysis && noEventsNotice(page, this.#analysis, text, showAll));
    } else if (event.id === this.#detail?.id) {
      this.#detail.show(event);
    } else {
      this.#detail = new EventDetail(this.page, this.#detailElement, this.stations, event, this.nextDetailSignal());
    }
  }

  #announce(newest) {
    const isNew = this.#newestId !== undefined && newest && newest.id !== this.#newestId;
    if (isNew) fill(this.#announcer, `New: ${eventTitle(newest)}`);
    else if (newest?.retracted) refill(this.#announcer, eventTitle(newest));
    this.#newestId = newest?.id ?? null;
  }

  #listItem(event) {
    const summary = h("small", {}, summaryOf(this.page.network, event));
    const label = [h("b", {}, eventTitle(event)), " ", eventBadges(event), summary];
    const attributes = { "aria-pressed": String(event.id === this.#detail?.id), "data-key": event.id };
    const chooseButton = button(label, () => this.#choose(event), attributes);
    return h("li", {}, chooseButton);
  }

  #choose(event) {
    this.page.remember({ event: event?.id });
    fill(this.#missingEventWarning);
    if (event) this.#detailElement.scrollIntoView({ block: "nearest" });
    this.#refresh();
  }

  #listOlder() {
    this.#limit += OLDER_PAGE;
    this.#refresh();
  }
}

/** Returns the event to show when none is chosen: the newest of a live network, and the strongest of any other. */
function foremost(events, isLive) {
  const earthquakes = events.filter((event) => event.kind === "earthquake" && !event.retracted);
  // Whoever watches a live network must see a retraction, but not in place of an earthquake of the same time.
  const givesWay = (event) => event.retracted && (!isLive || earthquakes.some(({ end }) => end >= event.time));
  const rank = (event) => (givesWay(event) ? RETRACTED_RANK : (KIND_RANKS[event.kind] ?? 0));
  const strength = (event) => (isLive ? 0 : (event.magnitude ?? event.score ?? 0));
  return events.toSorted((one, other) => rank(other) - rank(one) || strength(other) - strength(one))[0];
}

/** Says when an event was, and its cause. */
function summaryOf(network, event) {
  const time = formatTime(event.time, event.kind === "earthquake" ? SECOND : network.interval);
  return event.retracted ? time : `${time} · ${describeEvent(event).cause}`;
}
