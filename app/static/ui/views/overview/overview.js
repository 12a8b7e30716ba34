// The view `overview`: what has happened in a network. It analyses the network if that is needed.
//
// The address has the timeline's `period`, the chosen `event` (or `finding`), the map's time `t`, and a `station`.

import { Viewport } from "../../charts/viewport.js";
import { viewportControls } from "../../charts/viewport-controls.js";
import { counted, grouped } from "../../core/formatting.js";
import { formatRate, iso, parseTime, SECOND } from "../../core/time.js";
import { oneAtATime, signalSeries } from "../../core/timing.js";
import { followNetwork } from "../../data/live.js";
import { isFed } from "../../data/networks.js";
import { detectorOf } from "../../data/scans.js";
import { knownStations } from "../../data/stations.js";
import { legend } from "../../map/legend.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { Caption, frameOf } from "../../widgets/caption.js";
import { button, link } from "../../widgets/controls.js";
import { cutOff } from "../../widgets/data-states.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { badge, card, inlineHint, row, stack, wideSheet } from "../../widgets/layout.js";
import { warning } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { AnalysisState } from "../shared/analysis.js";
import { eventsFile } from "../shared/event-files.js";
import { noEventsNotice } from "../shared/no-events.js";
import { placesNotice } from "../shared/opening.js";
import { EventList } from "./event-list.js";
import { EventStory, settledTime } from "./event-story.js";
import { FeedWatch } from "./feed-watch.js";
import { foremost, isNear } from "./foremost.js";
import { History, MOST_EVENTS } from "./history.js";
import { countsByKind, summaryOf } from "./kinds.js";
import { Timeline } from "./timeline.js";

const POLL = 3 * SECOND;
const IDLE_POLL = 30 * SECOND; // while no feed and no job runs

export async function mountOverview(page) {
  const { network, signal } = page;
  const history = new History(page);
  const [stations, isLive] = await Promise.all([
    knownStations(network, signal),
    isFed(network, signal),
    history.update(true),
  ]);
  await new Overview(page, history, stations, isLive).show();
}

class Overview {
  #headline = h("div", { class: "headline" });
  #notices = stack();
  #missingEventWarning = h("div");
  #key = h("div", { class: "map-key" });
  #storyElement = stack();
  #announcer = h("p", { class: "unseen", role: "status" }); // for screen readers
  #story = null;
  #chosen = null;
  #emptyState = null;
  #updatedAt = Date.now();
  #updateInTurn = oneAtATime(() => this.#update());

  constructor(page, history, stations, isLive) {
    const { network, signal } = page;
    Object.assign(this, { page, history, stations, isLive });
    this.view = new Viewport(network.start, network.end, network.interval);
    this.view.keepInAddress(page);
    this.timeline = new Timeline(page, this.view, (event) => this.#choose(event.key));
    this.list = new EventList(page, isLive, (key) => this.#choose(key));
    this.analysis = new AnalysisState(page, stations.length, () => this.#update());
    this.feed = new FeedWatch(page);
    this.polling = new Slot(signal);
    this.nextStorySignal = signalSeries(signal);
  }

  async show() {
    const { page, timeline, list } = this;
    const data = [{ label: "CSV", extension: "csv", make: () => eventsFile(page.network, list.listed) }];
    this.caption = new Caption(page, { data, figure: () => [timeline.element, this.#key, this.#storyElement] });
    this.caption.show({ subject: "Events", frame: frameOf(this.stations), units: page.network.unit.name });
    const controls = h("div", { class: "heading" }, this.#key, viewportControls(this.view));
    const sheet = wideSheet(
      h("div", { class: "heading" }, this.#headline, this.analysis.element),
      stack(this.isLive && this.#followDetector(), this.polling.element, this.#notices, this.#missingEventWarning),
      card(null, this.caption.element, timeline.element, controls),
      h("div", { class: "listed" }, list.element, this.#storyElement),
      this.#announcer,
    );
    sheet.classList.add("overview");
    page.show(sheet);
    this.view.listen(() => this.#showPeriod());
    await this.#draw();
    this.analysis.catchUp();
    this.#startPolling();
  }

  #followDetector() {
    const { page } = this;
    const refresh = () => this.#updateInTurn().catch(() => this.#startPolling());
    const receive = ({ events, revisions }) => {
      if (events.length || revisions?.length) refresh();
    };
    return followNetwork(page, { filters: [detectorOf(page.network)], receive, missed: refresh }, page.signal);
  }

  #startPolling() {
    this.polling.poll("Loading events", POLL, async () => {
      const isBusy = this.isLive || this.history.analysis.running;
      const isDue = Date.now() - this.#updatedAt >= (isBusy ? POLL / 2 : IDLE_POLL);
      if (isDue) await this.#updateInTurn();
    });
  }

  async #update() {
    const { page, view, history } = this;
    const knownKeys = new Set(history.events.map(({ key }) => key));
    await history.update(false);
    this.#updatedAt = Date.now();
    const { from, to, isWhole } = view;
    if (page.network.span) view.setBounds(page.network.start, page.network.end);
    if (!isWhole) view.set(from, to);
    const fresh = history.events.filter(({ key }) => !knownKeys.has(key));
    if (fresh.length) fill(this.#announcer, `New: ${summaryOf(fresh)}`);
    await this.#draw();
  }

  /** Shows the latest history, and the event that the address names or else the foremost. */
  async #draw() {
    const { page, history } = this;
    const key = this.#askedKey;
    const asked = key && (await history.find(key));
    if (key !== this.#askedKey) return; // another was chosen meanwhile
    if (key && !asked) {
      fill(this.#missingEventWarning, warning(`${page.network.id} has no event ${key}. Choose one from the list.`));
      page.remember({ event: null, finding: null });
    }
    this.#chosen = asked || foremost(history.events, this.view, page.parameters, this.isLive);
    const time = parseTime(page.parameters.t);
    if (!asked && this.#chosen && !isNear(this.#chosen, time, page.network)) page.remember({ t: null });
    this.analysis.show(history.analysis);
    this.#showHeadline();
    this.#showPeriod();
    this.#showChosen();
  }

  get #askedKey() {
    return this.page.parameters.event || this.page.parameters.finding;
  }

  #showHeadline() {
    const { page, history, isLive } = this;
    const { id, title, interval } = page.network;
    const summary = summaryOf(history.events);
    const follow = isLive && this.#askedKey && button("Follow the newest", () => this.#choose(null));
    refill(
      this.#headline,
      h("h1", {}, summary ? `${id}: ${summary}` : id),
      row(
        inlineHint([title, counted(this.stations.length, "station"), formatRate(interval)].filter(Boolean).join(" · ")),
        isLive && badge("live", "good"),
        follow,
      ),
    );
    const eventsLink = link("List all events", page.href("events"));
    refill(
      this.#notices,
      isLive && this.feed.notice(),
      history.isCutOff && cutOff(`These are the newest ${grouped(MOST_EVENTS)} events.`, eventsLink),
      history.analysis.scan?.is_cut_off && cutOff("Only the latest lone steps and site effects are kept."),
      placesNotice(page, this.stations),
    );
  }

  #showPeriod() {
    const { view, history, page } = this;
    const isInView = (event) => event.end >= view.from && event.time <= view.to;
    const events = history.events.filter(isInView);
    const findings = history.findings.filter(isInView);
    this.list.show({ events, findings });
    this.list.element.hidden = !history.events.length && !history.findings.length;
    this.timeline.show({ events: history.events, findings: history.findings, gaps: history.analysis.gaps });
    refill(this.#key, legend(countsByKind([...events, ...findings])));
    this.caption.show({ period: [Math.max(view.from, page.network.start), Math.min(view.to, page.network.end)] });
  }

  #showChosen() {
    const { page } = this;
    const event = this.#chosen;
    const time = parseTime(page.parameters.t);
    this.list.show({ chosen: event });
    this.timeline.show({ chosen: event, time: time ?? (event ? settledTime(event) : null) });
    if (!event) {
      this.#showNoEvent();
      return;
    }
    if (event.key !== this.#story?.key) {
      const onChange = (changes) => this.#change(changes);
      this.#story = new EventStory(page, this.#storyElement, this.stations, event, onChange, this.nextStorySignal());
      this.#emptyState = null;
    }
    const isKnown = this.stations.some(({ station }) => station === page.parameters.station);
    this.#story.show(event, { time, station: isKnown ? page.parameters.station : null });
  }

  #showNoEvent() {
    const { page, history } = this;
    if (!this.#emptyState) {
      this.#story = null;
      this.#emptyState = h("div");
      const mapArea = mapElement("The network's stations");
      fill(this.#storyElement, card(null, this.#emptyState, mapArea));
      const map = new StationMap(mapArea, this.stations, this.nextStorySignal());
      map.show({ hrefOf: (code) => page.href("station", { station: code }) });
    }
    refill(this.#emptyState, noEventsNotice(page, history.analysis, `No event is stored for ${page.network.id}.`));
  }

  #choose(key) {
    this.page.remember({ ...parametersOf(key), t: null });
    fill(this.#missingEventWarning);
    this.#draw().catch(() => this.#startPolling());
  }

  /** Takes a time or a station. The event is then a choice too, and a new one no longer takes its place. */
  #change({ time, station }) {
    const changes = time === undefined ? { station } : { t: iso(time) };
    this.page.remember({ ...parametersOf(this.#chosen.key), ...changes });
    this.#showHeadline();
    this.#showChosen();
  }
}

function parametersOf(key) {
  const isStored = /^\d+$/.test(key);
  return { event: isStored && key, finding: !isStored && key };
}
