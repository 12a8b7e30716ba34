// The files that a list of events and a single event give to download.

import { csvFile } from "../../core/files.js";
import { iso } from "../../core/time.js";
import { describeEvent } from "../../data/event-text.js";
import { channelsOf, offsetsOf, sizeOf } from "../../data/events.js";
import { Caption, frameOf } from "../../widgets/caption.js";

const SI_SUFFIXES = { displacement: "_m", velocity: "_m_per_s" };

const withUnit = (network, name) => name + (SI_SUFFIXES[network.quantity] ?? "");

/** Makes a table with a row for each event. */
export function eventsFile(network, events) {
  const size = withUnit(network, "largest_motion");
  const headings = ["id", "kind", "time", "end", "title", "cause", "stations", size, "longitude", "latitude"];
  const rows = events.map((event) => {
    const { id, kind, time, end, stations, longitude, latitude } = event;
    const { title, cause } = describeEvent(event);
    return [id, kind, iso(time), iso(end), title, cause, stations.length, sizeOf(event), longitude, latitude];
  });
  return csvFile(headings, rows);
}

function offsetsFile(network, event, stations) {
  const channels = channelsOf(event);
  const places = new Map(stations.map((station) => [station.station, station]));
  const columns = [...channels, ...channels.map((name) => `sigma_${name}`)].map((name) => withUnit(network, name));
  const rows = offsetsOf(event).map(({ station, start, onset, end, offset, sigma }) => {
    const { longitude, latitude } = places.get(station) ?? {};
    const values = [offset, sigma].flatMap((vector) => channels.map((_, channel) => vector?.[channel]));
    return [station, longitude, latitude, start ?? onset, end, ...values];
  });
  return csvFile(["station", "longitude", "latitude", "start", "end", ...columns], rows);
}

/** Makes the caption of one event, with its offsets to download. Returns its `element`, and `show(event)`. */
export function eventCaption(page, stations, figure) {
  const { network } = page;
  let shown = null;
  const data = [{ label: "Offsets", extension: "csv", make: () => offsetsFile(network, shown, stations) }];
  const caption = new Caption(page, { data, figure });

  function show(event) {
    shown = event;
    const period = [event.time, event.end];
    caption.show({ subject: describeEvent(event).title, period, frame: frameOf(stations), units: network.unit.name });
  }

  return { element: caption.element, show };
}
