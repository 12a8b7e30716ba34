// What the views with a map settle before they draw.

import { clamp, count, quantile } from "../../core/numbers.js";
import { notice } from "../../core/slot.js";
import { parseTime, SECOND } from "../../core/time.js";
import { link } from "../../core/widgets.js";
import { readEvents } from "../../data/events.js";
import { frontOf, isFed, latenessOf } from "../../data/networks.js";

/** A high-rate record is there for its earthquake; any other network opens on the last epoch that most stations reach. */
export async function openingTime(page, stations, secondsAfter = 30) {
  const { network, parameters, signal } = page;
  let time = parseTime(parameters.t);
  if (time === null && network.isFast) {
    const { items } = await readEvents({ network: network.id, kind: "earthquake", limit: 1 }, signal);
    time = items.length ? Math.round(items[0].time / SECOND + secondsAfter) * SECOND : null;
  }
  const ends = stations.filter((station) => station.epochs).map((station) => station.end);
  // Files end on different days, and a station that closed long ago has no say.
  const earliest = frontOf(ends) - latenessOf(network);
  time ??= quantile(
    ends.filter((end) => end >= earliest),
    0.1,
  );
  return clamp(time, network.start, network.end);
}

export const wantsLive = async ({ parameters, network, signal }) =>
  Boolean(parameters.live) || (!parameters.t && network.isFast && (await isFed(network, signal)));

export const placesNotice = (page, stations) => {
  const lacking = stations.filter((station) => station.longitude === null).length;
  const text = `No coordinates for ${count(lacking, "station")} of ${stations.length}. Import a table with the columns \`station\`, \`longitude\` and \`latitude\`.`;
  return lacking > 0 && notice(text, link("Import", page.href("operations/import")));
};
