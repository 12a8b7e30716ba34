// Networks and their stations.

import { get, getAll } from "../core/api.js";
import { path } from "../core/http.js";
import { quantile, unitOf } from "../core/numbers.js";
import { DAY, instant, MINUTE, SECOND } from "../core/time.js";

const FRESH = MINUTE;
let remembered = {};

function networkOf(document) {
  const interval = document.interval ? document.interval * SECOND : DAY;
  const [start, end] = document.span?.map(instant) ?? [];
  return { ...document, interval, start, end, isFast: interval <= 30 * SECOND, unit: unitOf(document.quantity) };
}

export const readNetworks = async (signal) => (await get("networks", {}, signal)).networks.map(networkOf);

export const readNetwork = async (id, signal) => networkOf(await get(path`networks/${id}`, {}, signal));

/** A feature's id, place and properties as one object. */
export function flat({ id, geometry, properties }) {
  const [longitude = null, latitude = null] = geometry?.coordinates ?? [];
  return { ...properties, id, longitude, latitude };
}

function stationOf(feature) {
  const { start, end } = feature.properties;
  return { ...flat(feature), start: start && instant(start), end: end && instant(end) };
}

/** Null if there is none. */
export async function readStation(network, code, signal) {
  const { features } = await get(path`collections/${network.id}/items`, { station: code }, signal);
  return features.map(stationOf).find((one) => one.station === code) ?? null;
}

export async function readStations(network, signal) {
  const stations = (await getAll(path`collections/${network.id}/items`, "features", {}, signal)).map(stationOf);
  remembered = { key: keyOf(network), stations, time: Date.now() };
  return stations;
}

const keyOf = (network) => JSON.stringify([network.id, network.stations, network.bbox]);

/**
 * Good for codes and places; their spans may be a minute old. A world list of stations would bury the few that have
 * epochs, so the others are left out.
 */
export async function knownStations(network, signal) {
  const isFresh = remembered.key === keyOf(network) && Date.now() - remembered.time < FRESH;
  const all = isFresh ? remembered.stations : await readStations(network, signal);
  return all.some((one) => one.epochs) ? all.filter((one) => one.epochs) : all;
}

export function forgetStations() {
  remembered = {};
}

/** How far the network has come, given each station's last epoch. A few wild clocks do not move it. */
export const frontOf = (lastEpochs) => quantile(lastEpochs, 0.9);

/** How long a station may lag before it counts as silent: the chains' default. */
export const latenessOf = (network) => Math.max(10 * network.interval, 10 * SECOND);

/** Whether new epochs are to be expected. */
export async function isFed(network, signal) {
  if (Math.abs(Date.now() - network.end) < MINUTE) return true;
  const { sources } = await get("sources", {}, signal);
  return sources.some((source) => source.network === network.id && source.status === "running");
}
