// What the views with a map settle before they draw.

import { clamp, count } from "../../core/numbers.js";
import { notice } from "../../core/slot.js";
import { parseTime, SECOND } from "../../core/time.js";
import { link } from "../../core/widgets.js";
import { readEvents } from "../../data/events.js";
import { frontOf, isFed } from "../../data/networks.js";

/** A high-rate record is there for its earthquake; any other network opens on its present. */
export async function openingTime(page, stations) {
  const { network, parameters, signal } = page;
  let time = parseTime(parameters.t);
  if (time === null && network.isFast) {
    const { items } = await readEvents({ network: network.id, kind: "earthquake", limit: 1 }, signal);
    time = items.length ? Math.round(items[0].time / SECOND + 30) * SECOND : null;
  }
  time ??= frontOf(stations.filter((station) => station.epochs).map((station) => station.end));
  return clamp(time, network.start, network.end);
}

export const wantsLive = async ({ parameters, network, signal }) =>
  Boolean(parameters.live) || (!parameters.t && network.isFast && (await isFed(network, signal)));

export const placesNotice = (page, stations) => {
  const lacking = stations.filter((station) => station.longitude === null).length;
  const text = `No coordinates for ${count(lacking, "station")} of ${stations.length}. Import a table with \`station,longitude,latitude,height\` to place them.`;
  return lacking > 0 && notice(text, link("Import", page.href("operations/import")));
};
