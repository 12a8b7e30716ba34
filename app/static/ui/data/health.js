// Reads the health of a network's stations, and puts the sickest first.

import { path } from "../api/http.js";
import { get } from "../api/requests.js";
import { DAY, instant, period } from "../core/time.js";

// A station's group is its state. But one that has never had an epoch, which the API calls silent, is `empty`.
const GROUP_ORDER = ["silent", "frozen", "noisy", "late", "empty", "ok"];
const MOST_EPOCHS_OF_DELAY = 30; // final daily positions come two or three weeks late

/** Tells whether the network has a feed, even one that is paused or has failed, or else has recent epochs. */
export async function isExpectedToReport(network, signal) {
  if (Date.now() - network.end < Math.max(DAY, MOST_EPOCHS_OF_DELAY * network.interval)) return true;
  const { sources } = await get("sources", {}, signal);
  return sources.some((source) => source.network === network.id && source.status !== "finished");
}

/**
 * Judges the stations over `span`, or with null as they are at present. Returns {start, end, examinedFrom, entries}.
 * An entry is the API's, with the station's `name` and `group`.
 */
export async function readHealth(network, stations, span, limits, { signal }) {
  const health = await get(
    path`networks/${network.id}/health`,
    { datetime: span && period(...span), ...limits },
    signal,
  );
  const byCode = new Map(stations.map((station) => [station.station, station]));
  const entries = health.stations.map((entry) => {
    const station = byCode.get(entry.station);
    const isEmpty = !station?.epochs && entry.latency === null;
    return { ...entry, name: station?.name, group: isEmpty ? "empty" : entry.state };
  });
  entries.sort(sickestFirst);
  const [start, end, examinedFrom] = [health.start, health.end, health.examined_from].map(instant);
  return { start, end, examinedFrom, entries };
}

function sickestFirst(one, other) {
  const byGroup = GROUP_ORDER.indexOf(one.group) - GROUP_ORDER.indexOf(other.group);
  return byGroup || gravityOf(other) - gravityOf(one) || other.scatter - one.scatter;
}

/** Returns the figure by which the stations of one group are ordered. */
function gravityOf({ group, latency, completeness, scatter }) {
  if (group === "silent" || group === "late") return latency ?? 0;
  return group === "noisy" ? scatter : 1 - completeness;
}
