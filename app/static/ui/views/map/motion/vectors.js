// What the overlays with arrows share: the table and the tooltips of their vectors, and the switch for their ellipses.

import { withSigma } from "../../../core/formatting.js";
import { GNSS_CHANNELS } from "../../../data/series.js";
import { link, toggle } from "../../../widgets/controls.js";
import { noData } from "../../../widgets/data-states.js";

const componentsOf = (station, field) =>
  GNSS_CHANNELS.map((name) => station[field]?.[station.channels.indexOf(name)] ?? null);

/** Makes a table of stations with the vectors in some fields. `unit` ends each heading, such as "m_per_year". */
export function vectorTable(stations, fields, unit) {
  const vectorHeadings = fields.flatMap((field) => GNSS_CHANNELS.map((name) => `${field}_${name}_${unit}`));
  const rows = stations.map((station) => [
    station.station,
    station.longitude,
    station.latitude,
    ...fields.flatMap((field) => componentsOf(station, field)),
  ]);
  return { headings: ["station", "longitude", "latitude", ...vectorHeadings], rows };
}

/** Returns the function that writes a station's vector, in thousandths, which `unit` names. */
export function vectorTexts(stations, field, unit) {
  const byCode = new Map(stations.map((station) => [station.station, station]));
  return (code) => {
    const station = byCode.get(code);
    if (!station?.[field]) return null;
    const sigmas = componentsOf(station, "sigma");
    const parts = componentsOf(station, field).map(
      (value, index) => value !== null && `${GNSS_CHANNELS[index]} ${withSigma(1000 * value, 1000 * sigmas[index])}`,
    );
    return `${parts.filter(Boolean).join(", ")} ${unit}`;
  };
}

/** Gives each of some entries the place of its station. */
export function withPlaces(entries, stations) {
  const places = new Map(stations.map(({ station, longitude, latitude }) => [station, { longitude, latitude }]));
  return entries.map((entry) => ({ ...places.get(entry.station), ...entry }));
}

export const wantsEllipses = (page) => page.parameters.ellipses !== "no";

export function ellipseSwitch(page, update) {
  return toggle("Error ellipses (95%)", wantsEllipses(page), (isOn) => {
    page.remember({ ellipses: isOn ? null : "no" });
    update();
  });
}

export function noArrows(page) {
  const text = "Arrows need stations with coordinates, and with east and north at this time.";
  return noData(text, link("Import coordinates or series", page.href("operations/import")));
}
