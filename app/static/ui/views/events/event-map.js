// The map of one event: the stations that moved, their offsets, and the epicentres.

import { clamp } from "../../core/numbers.js";
import { BLUE, INK, VERMILION } from "../../core/palette.js";
import { instant } from "../../core/time.js";
import { eventTitle, magnitudeText } from "../../data/event-text.js";
import { offsetsOf } from "../../data/events.js";
import { hasPlace } from "../../data/features.js";
import { arrowKey, arrowsOf } from "../../map/arrows.js";
import { legend } from "../../map/legend.js";
import { catalogueMark, detectedMark, makeMark, PLAIN_MARK } from "../../map/marks.js";
import { StationMap } from "../../map/station-map.js";
import { refill } from "../../widgets/dom.js";
import { periodAround } from "../shared/event-links.js";

const MOVED_MARK = makeMark("diamond", 5.5, VERMILION);
const CHOSEN_MARK = makeMark("square", 6.5, BLUE, { stroke: INK });
const STATIONS_IN_FIRST_VIEW = 20;
const CLICK_REACH = 14; // pixels

/** Shows each version of an event on a map, and its key in `keyElement`. */
export class EventMap {
  /** `mapArea` must be on the page. The first view holds the event and its leading stations. */
  constructor(page, { mapArea, keyElement }, stations, event, signal) {
    this.page = page;
    this.keyElement = keyElement;
    const leadingCodes = new Set(event.stations.slice(0, STATIONS_IN_FIRST_VIEW).map(({ station }) => station));
    const leadingStations = stations.filter(({ station }) => leadingCodes.has(station));
    // One station alone is seen among the others.
    const focus =
      leadingStations.length > 1 ? [event, event.earthquake, ...leadingStations].filter(hasPlace) : undefined;
    this.map = new StationMap(mapArea, stations, signal, { focus });
    this.placesByCode = new Map(stations.map(({ station, longitude, latitude }) => [station, { longitude, latitude }]));
  }

  /** Calls the listener with the code of a station that is clicked. */
  onStationClick(listener) {
    const { leaflet, stations } = this.map;
    leaflet.on("click", ({ containerPoint, latlng }) => {
      const distanceOf = ({ latitude, longitude }) => {
        const turns = Math.round((latlng.lng - longitude) / 360);
        return leaflet.latLngToContainerPoint([latitude, longitude + 360 * turns]).distanceTo(containerPoint);
      };
      const near = stations.filter((station) => distanceOf(station) < CLICK_REACH);
      near.sort((one, other) => distanceOf(one) - distanceOf(other));
      if (near.length) listener(near[0].station);
    });
  }

  /** With a `time`, it shows how far the stations had moved by then. `station` is the code of one that stands out. */
  show(event, { time = null, station = null } = {}) {
    const { page } = this;
    const { network } = page;
    const offsets = offsetsOf(event).map((moved) => ({ ...this.placesByCode.get(moved.station), ...moved }));
    const shareOf = (moved) => (time === null ? 1 : shareMoved(event, moved, time, network.interval));
    const movedByCode = new Map(offsets.filter((moved) => shareOf(moved) > 0).map((moved) => [moved.station, moved]));
    // The scale is that of the whole offsets in the first view, so that the arrows fit it and grow with the time.
    const whole = arrowsOf(offsets, "offset", network.unit.name);
    const { scale } = arrowsOf(offsets.slice(0, STATIONS_IN_FIRST_VIEW), "offset", network.unit.name) ?? whole ?? {};
    const arrows = whole && { ...whole, scale, arrows: whole.arrows.map((arrow) => shortened(arrow, shareOf(arrow))) };
    const quakes = epicentresOf(event);

    function lookOf(code) {
      const moved = movedByCode.get(code);
      const mark = moved ? MOVED_MARK : PLAIN_MARK;
      return { mark: code === station ? CHOSEN_MARK : mark, text: () => moved && offsetText(moved, network.unit) };
    }

    const hrefOf = (code) => page.href("station", { station: code, period: periodAround(network, event) });
    this.map.show({ lookOf, hrefOf, arrows, quakes });
    const entries = [
      { mark: MOVED_MARK, text: time === null ? "Moved" : "Moved by then", count: movedByCode.size },
      station && { mark: CHOSEN_MARK, text: station },
      ...quakes.map(({ mark, name }) => ({ mark: { ...mark, radius: 7 }, text: name })),
    ];
    const meaning = event.kind === "earthquake" ? " of static offset" : " of fitted offset";
    refill(this.keyElement, legend(entries.filter(Boolean)), arrows && arrowKey(arrows, meaning));
  }
}

/** Returns how much of its offset a station had by a time, from 0 to 1. A slow motion is fitted as a ramp. */
function shareMoved(event, { start, end, onset }, time, interval) {
  const isUndone = event.persistence === "reverts" && time >= event.end;
  if (isUndone) return 0;
  if (!start) return Number(time >= (onset ? Math.min(instant(onset), event.end) : event.time));
  const lastAtRest = instant(start) - interval;
  return clamp((time - lastAtRest) / (instant(end) - lastAtRest), 0, 1);
}

const shortened = (arrow, share) => ({ ...arrow, east: arrow.east * share, north: arrow.north * share });

function offsetText({ offset, channels }, unit) {
  if (!offset) return null;
  const parts = channels.map((name, channel) => `${name} ${unit.format(offset[channel])}`);
  return `In all: ${parts.join(", ")} ${unit.name}`;
}

/** Returns the epicentre of the earthquake that explains an event and our own, as far as the event has them. */
function epicentresOf(event) {
  const entry = event.earthquake;
  const epicentres = [];
  if (hasPlace(entry) && entry.source === "detection") {
    const text = () => `${magnitudeText(entry)}, detected`;
    epicentres.push({ ...entry, mark: detectedMark(entry.magnitude), text, name: "Detected" });
  } else if (hasPlace(entry)) {
    const text = () => `${magnitudeText(entry)} in the catalogue`;
    epicentres.push({ ...entry, mark: catalogueMark(entry.magnitude), text, name: "Catalogue" });
  }
  if (event.kind === "earthquake" && !event.retracted) {
    const text = () => eventTitle(event);
    epicentres.push({ ...event, mark: detectedMark(event.magnitude), text, name: "Detected" });
  }
  return epicentres;
}
