// What a station is, and where.

import { h } from "../../core/dom.js";
import { count, fixed } from "../../core/numbers.js";
import { formatRate } from "../../core/time.js";
import { link } from "../../core/widgets.js";

export function stationHeading(page, station, ...tools) {
  const { network } = page;
  const { name, longitude, latitude, epochs, reference_frame: frame } = station;
  const place =
    longitude !== null &&
    link(`${fixed(latitude, 3)}°, ${fixed(longitude, 3)}°`, page.href("map", { at: `${latitude},${longitude},9` }));
  const parts = [name, place, frame, formatRate(network.interval), count(epochs, "epoch")].filter(Boolean);
  const about = h(
    "p",
    { class: "hint" },
    parts.map((part, at) => [at > 0 && " · ", part]),
  );
  return h(
    "div",
    { class: "heading" },
    h("div", {}, h("h1", {}, station.station), about),
    h("div", { class: "row" }, tools),
  );
}
