// Describes an event in words and numbers, and the catalogue's entry that matches it.

import { address, path } from "../../api/http.js";
import { fileName, timeInName } from "../../core/files.js";
import { fixed, withSigma } from "../../core/formatting.js";
import { formatDuration, formatPeriod, formatTime, instant, SECOND, YEAR } from "../../core/time.js";
import { describeEvent, magnitudeText } from "../../data/event-text.js";
import { hasPlace } from "../../data/features.js";
import { link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { badge, facts, hint, row } from "../../widgets/layout.js";
import { warning } from "../../widgets/notices.js";
import { eventLinks } from "../shared/event-links.js";

const USGS_ID = /^[a-z]{2}[a-z0-9_]{6,}$/;
const PERSISTENCE = { lasts: "lasts", reverts: "is undone later" };
const TENTH_OF_A_SECOND = SECOND / 10;
const LONGEST_STATED_YEARS = 1000; // between false alarms

export const RETRACTION = "Later epochs showed that this was no earthquake of its own. The alert was retracted.";

export const eventBadges = (event) => [
  event.final === false && badge("in progress", "bad"),
  event.retracted && badge("no earthquake", "bad"),
  event.backfill && badge("backfill"),
  event.simulated && badge("simulated"),
];

/** Makes an event's title, its facts, and its links. */
export function eventFacts(page, event) {
  const isDetection = Boolean(event.kept);
  const time = isDetection
    ? formatTime(event.time, TENTH_OF_A_SECOND)
    : formatPeriod(event.time, event.end, page.network.interval);
  const stationCount = event.stations.length;
  const { title, cause } = describeEvent(event);
  return [
    h("h1", {}, title, " ", eventBadges(event)),
    event.retracted && warning(RETRACTION),
    facts(
      [isDetection ? "Origin" : "Time", `${time} UTC`],
      ["First alert", event.detected_at && `after ${formatDuration(instant(event.detected_at) - event.time)}`],
      ["Magnitude", !event.retracted && magnitudeFact(event)],
      ["Faulting", !event.retracted && faultingFact(event.mechanism)],
      [isDetection ? "Epicentre" : "Centre", hasPlace(event) && placeText(event)],
      ["Stations", event.reporting ? `${stationCount} of ${event.reporting} reporting` : stationCount],
      ["Cause", !event.retracted && cause],
      ["Stored by", event.owner],
      ["The offset", PERSISTENCE[event.persistence]],
      ["Chance", !event.retracted && event.false_alarm_rate > 0 && chanceText(event.false_alarm_rate)],
    ),
    linksOf(page, event, isDetection),
  ];
}

/** Describes the catalogue's entry that matches an event, and how ours differs from it. */
export function catalogueMatch(page, event) {
  const entry = event.earthquake;
  if (event.retracted) return hint("A retracted detection is matched to no earthquake.");
  if (!entry || entry.source === "detection") return noMatchHint(page);
  const differences = [];
  if (event.magnitude && entry.magnitude)
    differences.push(`${signed(event.magnitude - entry.magnitude, 2)} in magnitude`);
  if (entry.distance_km !== undefined) differences.push(`${fixed(entry.distance_km)} km in place`);
  if (entry.time_difference !== undefined) differences.push(`${signed(entry.time_difference, 1)} s in time`);
  return facts(
    ["Entry", USGS_ID.test(entry.id) ? usgsLink(entry.id) : entry.id],
    ["Earthquake", [magnitudeText(entry), entry.place && `, ${entry.place}`]],
    ["Origin", `${formatTime(instant(entry.time), TENTH_OF_A_SECOND)} UTC`],
    ["Ours differs", differences.join(", ")],
  );
}

function magnitudeFact({ magnitude, magnitude_sigma: sigma, magnitude_type: type }) {
  if (!magnitude) return null;
  return type ? `${withSigma(magnitude, sigma, 2)} (${type})` : withSigma(magnitude, sigma, 2);
}

function faultingFact(mechanism) {
  if (!mechanism) return null;
  const angles = ["strike", "dip", "rake"].map((name) => `${name} ${fixed(mechanism[name], 0)}°`);
  return `${mechanism.faulting}: ${angles.join(", ")}`;
}

function placeText({ latitude, longitude, location_sigma_km: sigma }) {
  const place = `${fixed(latitude, 3)}°, ${fixed(longitude, 3)}°`;
  return sigma ? `${place} ± ${fixed(sigma, 0)} km` : place;
}

function chanceText(falseAlarmsPerYear) {
  const years = Math.min(1 / falseAlarmsPerYear, LONGEST_STATED_YEARS);
  return `noise does this less than once in ${formatDuration(years * YEAR)}`;
}

function linksOf(page, event, isDetection) {
  const route = path`collections/events/items/${event.id}`;
  const nameParts = [event.network, event.kind, timeInName(event.time, page.network.interval)];
  const download = (label, href, extension) => link(label, href, { download: fileName(nameParts, extension) });
  const links = row(
    link("In the overview", page.href("overview", { event: event.id })),
    eventLinks(page, event),
    download("GeoJSON", address(route), "geojson"),
    isDetection && download("QuakeML", address(route, { f: "quakeml" }), "xml"),
    event.kept?.length > 0 && download("Traces as CSV", address(`${route}/series`, { f: "csv" }), "csv"),
  );
  links.classList.add("not-in-figure");
  return links;
}

function noMatchHint(page) {
  return hint(
    "No entry in the catalogue fits. ",
    link("Import a catalogue", page.href("operations/import")),
    ", or add a source of the type ",
    h("code", {}, "usgs"),
    ".",
  );
}

const signed = (value, decimals) => (value > 0 ? `+${fixed(value, decimals)}` : fixed(value, decimals));

const usgsLink = (id) =>
  link(id, `https://earthquake.usgs.gov/earthquakes/eventpage/${id}`, { rel: "noreferrer", target: "_blank" });
