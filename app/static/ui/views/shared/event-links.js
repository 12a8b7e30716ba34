// The links from an event to the other views that tell more of it.

import { iso, period } from "../../core/time.js";
import { hasPlace } from "../../data/features.js";
import { link } from "../../widgets/controls.js";

const MOST_COMPARED = 6;
const EPOCHS_AROUND = 90; // that a station's chart shows on either side of the event
const MAP_DELAY_EPOCHS = 30; // the map shows a high-rate event once its waves have spread

/** Returns the period that a chart of an event's stations shows, for an address. */
export function periodAround(network, event) {
  const margin = EPOCHS_AROUND * network.interval;
  return period(event.time - margin, event.end + margin);
}

/** `time` and `station` are those that the user has chosen, if any. Only a stored event has an `id`. */
export function eventLinks(page, event, { time = null, station = null } = {}) {
  const { network } = page;
  const { id } = event;
  const mapTime = time ?? (network.isHighRate ? event.time + MAP_DELAY_EPOCHS * network.interval : event.time);
  const codes = new Set([station, ...event.stations.map((moved) => moved.station)].filter(Boolean));
  const stations = [...codes].slice(0, MOST_COMPARED);
  const around = periodAround(network, event);
  const isEarthquake = event.kind === "earthquake" || event.cause === "earthquake";
  const hasSlip = id && isEarthquake && !event.retracted && hasPlace(event);
  const hasMigration = id && event.motion === "slow";
  const onlyStation = station ?? (codes.size === 1 && stations[0]);
  return [
    hasSlip && link("Slip on the fault", page.href("map", { arrows: "slip", event: id })),
    hasMigration && link("How it travelled", page.href("map", { arrows: "migration", event: id })),
    link("On the map", page.href("map", { t: iso(mapTime), arrows: "offset", station, event: id })),
    codes.size > 1 &&
      link("Compare its stations", page.href("station/compare", { stations: stations.join(), period: around })),
    onlyStation && link(`Open ${onlyStation}`, page.href("station", { station: onlyStation, period: around })),
  ];
}
