// Reads the traces of an event's stations. A trace is {station, distance_km, onset, series}.

import { path } from "../../api/http.js";
import { get } from "../../api/requests.js";
import { instant } from "../../core/time.js";
import { hasPlace } from "../../data/features.js";
import { readSeries, seriesOf, usualGap } from "../../data/series.js";

const MOST_TRACES = 12;
const MOST_POINTS = 4000; // of a trace
const EPOCHS_AROUND = 60; // on either side of the event

/**
 * Returns the traces of `most` stations, which include `station` if that is given. The nearest comes first, or in a
 * slow motion the first to move.
 */
export async function readTraces(network, event, { most = MOST_TRACES, station = null }, signal) {
  const isKept = event.kept?.length > 0;
  const leading = (isKept ? event.kept : withDistances(event, event.stations)).slice(0, most);
  const isExtra = station && !leading.some((entry) => entry.station === station);
  const extra = isExtra
    ? withDistances(event, [event.stations.find((own) => own.station === station) ?? { station }])
    : [];
  const stations = [...leading.slice(0, most - extra.length), ...extra];
  // A detection keeps its own copy, which outlives the network's epochs.
  const keptSeries = isKept ? await readKeptSeries(network, event, signal) : [];
  const storedSeries = await readStoredSeries(network, event, isKept ? extra : stations, signal);
  const distanceOf = (entry) => entry.distance_km ?? Number.MAX_VALUE;
  const startOf = (entry) => (event.motion === "slow" && entry.start ? instant(entry.start) : 0);
  stations.sort((one, other) => startOf(one) - startOf(other) || distanceOf(one) - distanceOf(other));
  return tracesOf(event, stations, [...keptSeries, ...storedSeries]);
}

async function readKeptSeries(network, event, signal) {
  const { features } = await get(path`collections/events/items/${event.id}/series`, { f: "geojson" }, signal);
  return features.map(({ properties }) => seriesOf(properties, network.channels, usualGap(network)));
}

async function readStoredSeries(network, event, stations, signal) {
  if (!stations.length) return [];
  const codes = stations.map(({ station }) => station);
  const margin = EPOCHS_AROUND * network.interval;
  const span = [event.time - margin, event.end + margin];
  return readSeries(network, codes, { span, mostEpochs: MOST_POINTS }, signal);
}

/** Adds each station's distance from the catalogue's epicentre, or else from the event's own centre. */
function withDistances(event, stations) {
  const centre = hasPlace(event.earthquake) ? event.earthquake : event;
  return stations.map((station) => {
    const isKnown = hasPlace(station) && hasPlace(centre);
    return { ...station, distance_km: isKnown ? kilometresBetween(centre, station) : (station.distance_km ?? null) };
  });
}

function kilometresBetween(from, to) {
  return L.latLng(from.latitude, from.longitude).distanceTo([to.latitude, to.longitude]) / 1000;
}

/** Gives each station its series and its onset. One with no series is left out. */
function tracesOf(event, stations, allSeries) {
  const onsetOf = ({ onset, start }) => instant(event.motion === "slow" ? start : onset) || null;
  const onsets = new Map(event.stations.map((moved) => [moved.station, onsetOf(moved)]));
  const traces = [];
  for (const station of stations) {
    const series = allSeries.find((candidate) => candidate.station === station.station);
    if (series) traces.push({ ...station, series, onset: onsets.get(station.station) });
  }
  return traces;
}
