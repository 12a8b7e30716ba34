// Reads the stored events and the catalogue's earthquakes.

import { path } from "../api/http.js";
import { get, nextPage } from "../api/requests.js";
import { highest } from "../core/numbers.js";
import { instant } from "../core/time.js";
import { flattened } from "./features.js";
import { GNSS_CHANNELS } from "./series.js";

const CLEAR_SIGMAS = 3;

/** Returns an event or an earthquake with `time` and `end` as instants. One with no end ends when it begins. */
export const withInstants = (event) => ({ ...event, time: instant(event.time), end: instant(event.end ?? event.time) });

const eventOf = (feature) => withInstants(flattened(feature));

async function readPage(collection, query, signal) {
  const page = await get(`collections/${collection}/items`, query, signal);
  return { items: page.features.map(eventOf), after: nextPage(page) };
}

/**
 * Reads a page of events, the newest first, as {items, after}. `after` starts the next page, if there is one.
 * Retracted ones are left out, unless the query has `include_retracted`.
 */
export const readEvents = (query, signal) =>
  readPage("events", { sortby: "-time", include_retracted: "false", ...query }, signal);

/** Reads a page of the catalogue's earthquakes, as {items, after}. */
export const readCatalogue = (query, signal) => readPage("earthquakes", query, signal);

export const readEvent = async (id, signal) => eventOf(await get(path`collections/events/items/${id}`, {}, signal));

export const readEarthquake = async (id, signal) =>
  eventOf(await get(path`collections/earthquakes/items/${id}`, {}, signal));

/** Returns the channels of an event's offsets. Detections and planted events do not name theirs. */
export const channelsOf = (event) => event.channels ?? GNSS_CHANNELS;

/** Returns how far an event moved the station that moved most, in the API's unit. It is null if none says. */
export function sizeOf(event) {
  const largest = highest(offsetsOf(event).map(motionOf));
  return largest > 0 ? largest : null;
}

/** Of an earthquake this is the peak of the shaking. Heights are noisy, and so count only if they clearly moved. */
function motionOf({ pgd, range, offset, sigma, channels }) {
  const counts = (value, channel) =>
    channels[channel] !== "up" || Math.abs(value) > CLEAR_SIGMAS * (sigma?.[channel] ?? 0);
  return pgd ?? range ?? Math.hypot(...(offset ?? []).filter(counts));
}

/** Returns an event's stations, each with `channels` and `offset`, whatever kind of event it is. */
export function offsetsOf(event) {
  const channels = channelsOf(event);
  const stations = event.stations ?? [];
  return stations.map((station) => ({ ...station, channels, offset: station.offset ?? station.displacement }));
}
