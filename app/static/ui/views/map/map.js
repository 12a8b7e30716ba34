// The view `map`: a network's stations at a time, or live, under one of the themes.

import { iso, SECOND } from "../../core/time.js";
import { eventLine } from "../../data/event-text.js";
import { forgetStations, knownStations } from "../../data/stations.js";
import { fitMap } from "../../map/base-map.js";
import { swatch } from "../../map/legend.js";
import { PLAIN_MARK } from "../../map/marks.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { ClusterTheme } from "../../map/themes/cluster.js";
import { Playback } from "../../map/themes/playback.js";
import { RangeTheme } from "../../map/themes/range.js";
import { StatusTheme } from "../../map/themes/status.js";
import { choice, labelled, link } from "../../widgets/controls.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { stack } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { LiveBar } from "../shared/live-bar.js";
import { openingTime, placesNotice, wantsLive } from "../shared/opening.js";
import { offerToSegment } from "../shared/segmenting.js";
import { MapCaption } from "./map-caption.js";
import { MotionOverlay } from "./motion/overlay.js";
import { QuakeOverlay } from "./quake-overlay.js";
import { TimeBar } from "./time-bar.js";

const THEMES = new Map([
  ["status", StatusTheme],
  ["cluster", ClusterTheme],
  ["range", RangeTheme],
]);
const NO_MOTION = { arrows: null, predicted: null, ground: null, actionsOf: null };
const STILL_LOADING = { lookOf: () => ({ mark: PLAIN_MARK, text: () => "Still loading" }) };
const MOST_LISTED = 25;
const NEW_STATIONS_POLL = 3 * SECOND;

export async function mountMap(page) {
  const stations = await knownStations(page.network, page.signal);
  const isLive = await wantsLive(page);
  const time = isLive ? page.network.end : await openingTime(page, stations);
  const view = new MapView(page, stations, isLive);
  if (isLive) view.goLive();
  else view.goTo(time);
}

function themeNameOf({ parameters, network }) {
  if (THEMES.has(parameters.show)) return parameters.show;
  return network.isHighRate ? "range" : "status";
}

class MapView {
  #legend = h("div");
  #notableList = h("div");
  #eventChoice = h("div");
  #themePanel = stack();
  #lastFocus = null; // the caption of the last picture that moved the map

  constructor(page, stations, isLive) {
    this.page = page;
    this.stations = stations;
    this.isLive = isLive;
    const themeName = themeNameOf(page);
    page.remember({ show: themeName, live: isLive && 1 });

    const mapArea = mapElement("The stations");
    const foot = h("div", { class: "foot" });
    const side = h("aside", { class: "side" });
    // An address that says where and when to look is obeyed, whatever its picture would like.
    this.hasGivenView = Boolean(page.parameters.at && page.parameters.arrows);
    this.hasGivenTime = Boolean(page.parameters.t && page.parameters.arrows);
    page.show(h("div", { class: "split" }, mapArea, foot, side));
    this.map = new StationMap(mapArea, stations, page.signal, { page });

    const Theme = THEMES.get(themeName);
    this.theme = new Theme(page, isLive);
    const adviceAfterLoad = () => this.theme.hasModels === false && offerToSegment(page);
    this.playback = new Playback(page, this.theme, (time) => this.#draw(time), adviceAfterLoad);
    const currentState = () => ({ time: this.playback.time, events: this.quakes.events, isLive });
    this.motion = new MotionOverlay(page, stations, currentState, () => this.#onMotionChange());
    this.caption = new MapCaption(page, Theme.title, () => [mapArea, ...side.querySelectorAll(".in-figure")]);
    this.bar = isLive ? new LiveBar(page) : new TimeBar(page, this.playback, () => this.motion.update());
    this.quakes = new QuakeOverlay(page, this.map.leaflet, {
      isLive,
      onChange: () => this.#onQuakesChange(),
      jumpTo: (time) => this.#jumpTo(time),
    });
    this.newStations = new Slot(page.signal);
    fill(foot, this.bar.element, this.caption.element);
    fill(side, this.#sidePanels(themeName));
  }

  goLive() {
    this.playback.goLive();
    this.quakes.load();
    this.newStations.poll("Loading", NEW_STATIONS_POLL, () => this.#addNewStations());
  }

  goTo(time) {
    this.playback.goTo(time);
    this.quakes.load();
    this.bar.show(time);
  }

  #sidePanels(themeName) {
    const { page } = this;
    const options = [...THEMES].map(([name, { title }]) => [name, title]);
    const themeChoice = choice(options, themeName, (show) => page.change({ show }));
    this.#legend.classList.add("in-figure");
    this.motion.slot.element.classList.add("in-figure");
    fill(
      this.#themePanel,
      labelled("Stations by", themeChoice),
      this.theme.controls,
      this.playback.element,
      this.#legend,
    );
    const motionPanel = stack(this.motion.element, placesNotice(page, this.stations), this.newStations.element);
    const quakesPanel = stack(this.quakes.element, this.quakes.legend(), this.#eventChoice);
    return [motionPanel, this.#themePanel, quakesPanel, this.#notableList];
  }

  #draw(time) {
    const { page, theme } = this;
    const { picture } = this.motion;
    const source = this.#sourceOfLooks();
    const looksByCode = new Map();
    for (const { station: code } of this.stations) {
      const look = source.lookOf(code, time);
      look.code = code;
      looksByCode.set(code, look);
    }
    const looks = [...looksByCode.values()];
    const opensLive = this.isLive && page.network.isHighRate;
    const hrefOf = (code) => page.href("station", { station: code, live: opensLive && 1 });
    const lookOf = (code) => (picture.textOf ? withText(looksByCode.get(code), picture) : looksByCode.get(code));
    const motion = { ...NO_MOTION, ...picture.contentAt?.(time) };
    this.map.show({ lookOf, hrefOf, quakes: this.quakes.shownAt(time), ...motion });

    this.#themePanel.hidden = Boolean(picture.lookOf);
    refill(this.#legend, source === theme && theme.legend(looks));
    refill(this.#notableList, notableStations(looks, hrefOf));
    this.caption.show({ time, stations: this.stations, looks, picture });
    this.bar.show(time);
    if (!this.isLive) page.remember({ t: iso(time) });
  }

  /** Returns what decides how the stations look: the picture of a motion, or else the theme once that has loaded. */
  #sourceOfLooks() {
    const { picture } = this.motion;
    if (picture.lookOf) return picture;
    return this.playback.hasLoaded ? this.theme : STILL_LOADING;
  }

  #onMotionChange() {
    const { playback } = this;
    const { time, focus, caption } = this.motion.picture;
    const name = focus && JSON.stringify(caption);
    if (name && name !== this.#lastFocus) {
      const isFirst = this.#lastFocus === null;
      this.#lastFocus = name;
      if (!(isFirst && this.hasGivenView)) fitMap(this.map.leaflet, focus);
      if (!(isFirst && this.hasGivenTime) && !this.isLive) this.#jumpTo(time);
    }
    if (this.isLive || playback.holds(playback.time)) playback.redraw();
  }

  /** Goes to the epoch that is nearest to a time. */
  #jumpTo(time) {
    const { start, interval } = this.page.network;
    this.bar.jumpTo(start + Math.round((time - start) / interval) * interval);
  }

  #onQuakesChange() {
    const { playback, bar } = this;
    const { events } = this.quakes;
    if (this.isLive || playback.holds(playback.time)) playback.redraw();
    if (!bar.isPlaying) this.motion.update();
    if (this.isLive || !events?.length) return;
    bar.markEvents(events);
    const { interval } = this.page.network;
    const options = events.map((event) => [event.time, eventLine(event, interval)]);
    const choose = (time) => {
      if (time) this.#jumpTo(Number(time));
    };
    refill(this.#eventChoice, labelled("Go to an event", choice([["", "Choose…"], ...options], "", choose)));
  }

  /** Reads the stations again if live data have come from one that is not on the map. */
  async #addNewStations() {
    const codes = new Set(this.stations.map(({ station }) => station));
    if (this.playback.liveCodes.every((code) => codes.has(code))) return;
    forgetStations();
    this.stations = await knownStations(this.page.network, this.page.signal);
    this.map.setStations(this.stations);
    this.playback.redraw();
  }
}

/** Adds to a station's look what a picture of motion says of it. */
function withText(look, picture) {
  return { mark: look.mark, text: () => [look.text?.(), h("div", {}, picture.textOf(look.code))] };
}

/** Lists the stations whose looks have the greatest weights. Returns null if none has any. */
function notableStations(looks, hrefOf) {
  const notable = looks.filter((look) => look.weight > 0).sort((one, other) => other.weight - one.weight);
  if (!notable.length) return null;
  const items = notable.slice(0, MOST_LISTED).map(({ code, mark, text }) => {
    const smallMark = { ...mark, radius: Math.min(mark.radius, 7) };
    return h("li", {}, swatch(smallMark), link(code, hrefOf(code), { "data-key": code }), h("span", {}, text()));
  });
  return [h("h2", {}, "Stations that stand out"), h("ul", { class: "legend notable" }, items)];
}
