// The heading of a view of one station: what and where the station is, and the view's tools.

import { counted, fixed } from "../../core/formatting.js";
import { formatRate } from "../../core/time.js";
import { hasPlace } from "../../data/features.js";
import { link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { hint, row } from "../../widgets/layout.js";

export function stationHeading(page, station, ...tools) {
  const parts = [
    station.name,
    hasPlace(station) && placeLink(page, station),
    station.reference_frame,
    formatRate(page.network.interval),
    counted(station.epochs, "epoch"),
  ].filter(Boolean);
  const description = hint(parts.map((part, index) => [index > 0 && " · ", part]));
  return h("div", { class: "heading" }, h("div", {}, h("h1", {}, station.station), description), row(tools));
}

function placeLink(page, { station, longitude, latitude }) {
  const href = page.href("map", { station, at: `${latitude},${longitude},9` });
  return link(`${fixed(latitude, 3)}°, ${fixed(longitude, 3)}°`, href);
}
