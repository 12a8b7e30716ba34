// Shows a job's result of any type: a picture, or the beginning of its text, with a button that downloads it.

import { path } from "../../api/http.js";
import { responseOf } from "../../api/jobs.js";
import { get } from "../../api/requests.js";
import { grouped } from "../../core/formatting.js";
import { formatTime, instant, parsePeriod } from "../../core/time.js";
import { onAbort } from "../../core/timing.js";
import { bareValues } from "../../data/processes.js";
import { Caption } from "../../widgets/caption.js";
import { h } from "../../widgets/dom.js";
import { card, hint } from "../../widgets/layout.js";
import { caveats, warning } from "../../widgets/notices.js";

const PREVIEW_CHARACTERS = 6000;
const MOST_PARSED_BYTES = 20e6;
const MOST_NAMED_STATIONS = 4;
const API_UNITS = "lengths in m, unless a name ends in _km";
// A part of a media type, and its file extension. The first that fits is taken.
const EXTENSIONS = [
  ["geo+json", "geojson"],
  ["cov", "covjson"],
  ["json", "json"],
  ["kml", "kml"],
  ["gml", "gml"],
  ["svg", "svg"],
  ["png", "png"],
  ["pdf", "pdf"],
  ["netcdf", "nc"],
  ["parquet", "parquet"],
  ["csv", "csv"],
  ["xml", "xml"],
];

/** Waits for a job, and returns the card of its result. */
export async function jobResultCard(page, job, task) {
  const response = await responseOf(job, task);
  const blob = await response.blob();
  const extension = extensionOf(blob.type);
  const caption = new Caption(page, { data: [{ label: extension.toUpperCase(), extension, make: () => blob }] });
  const [status, inputs] = await Promise.all([get(path`jobs/${job}`, {}, task.signal), inputsOf(job, task.signal)]);
  const isPicture = blob.type.startsWith("image/") || blob.type === "application/pdf";
  caption.show({ ...scopeOf(page, status, inputs), units: !isPicture && API_UNITS });
  const heading = [caption.element, hint(`${blob.type}, ${grouped(blob.size)} bytes`)];

  if (blob.type === "application/json" && blob.size < MOST_PARSED_BYTES) {
    const result = JSON.parse(await blob.text());
    const text = JSON.stringify({ ...result, settings: undefined, provenance: undefined }, withShortLists, 1);
    return card("Result", heading, caveats(result), preview(text));
  }
  if (blob.type.startsWith("image/")) {
    const src = URL.createObjectURL(blob);
    onAbort(task.signal, () => URL.revokeObjectURL(src));
    return card("Result", heading, warningsIn(response), h("img", { src, alt: "The plot" }));
  }
  const isText = /^text\/|json|xml/.test(blob.type);
  if (!isText) return card("Result", heading, warningsIn(response));
  const beginning = await blob.slice(0, PREVIEW_CHARACTERS + 1).text();
  return card("Result", heading, warningsIn(response), preview(beginning));
}

/** Returns a job's inputs, with any workflow written out. A job of release 0.1.0 has no provenance, and so gives none. */
async function inputsOf(job, signal) {
  try {
    const { request } = await get(path`jobs/${job}/provenance`, {}, signal);
    return request.inputs;
  } catch (error) {
    if (error.status !== 404) throw error;
    return {};
  }
}

/** Says what a result is of, for its caption. One with no fixed period is told from others by when it was made. */
function scopeOf(page, { processID, finished }, inputs) {
  const selection = selectionIn(inputs);
  const stations = Array.isArray(selection.stations) ? selection.stations : [];
  const period = typeof selection.datetime === "string" ? parsePeriod(selection.datetime) : null;
  return {
    subject: period ? processID : `${processID} run at ${formatTime(instant(finished))} UTC`,
    network: page.networks.find(({ id }) => id === selection.network) ?? null,
    stations: stations.length > MOST_NAMED_STATIONS ? [`${stations.length} stations`] : stations,
    period,
  };
}

/** Finds the stored data that a request reads, also through nested processes. */
function selectionIn(inputs) {
  const { series, ...others } = bareValues(inputs);
  if (series?.process) return selectionIn(series.inputs ?? {});
  return series ?? others;
}

function extensionOf(mediaType) {
  const [, extension = "txt"] = EXTENSIONS.find(([part]) => mediaType.includes(part)) ?? [];
  return extension;
}

function withShortLists(_key, value) {
  const isLongList = Array.isArray(value) && value.length > 5;
  return isLongList ? [...value.slice(0, 3), `… and ${value.length - 3} more`] : value;
}

function preview(text) {
  return h("pre", { tabindex: 0 }, text.slice(0, PREVIEW_CHARACTERS), text.length > PREVIEW_CHARACTERS && "…");
}

function warningsIn(response) {
  const escaped = response.headers.get("Groundstate-Warnings");
  if (!escaped) return null;
  // A percent sign that begins no escape would make the decoding throw.
  return warning(decodeURIComponent(escaped.replace(/%(?![0-9a-f]{2})/gi, "%25")));
}
