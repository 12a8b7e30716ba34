// Stored events, and the catalogue's earthquakes.

import { get, nextPage } from "../core/api.js";
import { count, fixed } from "../core/numbers.js";
import { instant } from "../core/time.js";
import { flat } from "./networks.js";

export const timed = (thing) => ({ ...thing, time: instant(thing.time), end: instant(thing.end ?? thing.time) });

async function readPage(collection, query, signal) {
  const page = await get(`collections/${collection}/items`, query, signal);
  return { items: page.features.map((feature) => timed(flat(feature))), after: nextPage(page) };
}

/** The newest first. `after` is where the next page starts, if there is one. */
export const readEvents = (query, signal) => readPage("events", { sortby: "-time", ...query }, signal);

export const readCatalogue = (query, signal) => readPage("earthquakes", query, signal);

export const magnitudeText = ({ magnitude }) => `M ${fixed(magnitude)}`;

export function causeText({ cause, earthquake, equipment }) {
  if (cause === "earthquake" && earthquake) {
    const away = earthquake.distance ? `, ${fixed(earthquake.distance / 1000, 0)} km away` : "";
    return `${magnitudeText(earthquake)} earthquake${away}`;
  }
  const work = [...new Set(equipment?.map(({ change }) => change.replaceAll("_", " ").toLowerCase()))].join(", ");
  return cause === "equipment" && work ? `equipment: ${work}` : (cause ?? "");
}

export function eventTitle(event) {
  const stations = count(event.stations?.length ?? 0, "station");
  switch (event.kind) {
    case "earthquake":
      return event.magnitude === null ? "Earthquake" : `${magnitudeText(event)} earthquake`;
    case "range-exceedance":
      return `Range exceeded at ${event.stations[0].station}`;
    case "coincident-changes":
      return `Changes at ${stations}`;
    case "planted":
      return `Planted ${event.cause} at ${stations}`;
    default:
      return `${event.motion === "slow" ? "Slow motion" : "Step"} at ${stations}`;
  }
}

/** Detections and planted events give no channels. */
export const channelsOf = (event) => event.channels ?? ["east", "north", "up"];

export const offsetsOf = (event) =>
  (event.stations ?? []).map((one) => ({
    ...one,
    channels: channelsOf(event),
    offset: one.offset ?? one.displacement,
  }));
