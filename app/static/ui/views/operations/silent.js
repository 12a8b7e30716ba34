// The stations that have stopped reporting.

import { h, refill } from "../../core/dom.js";
import { count } from "../../core/numbers.js";
import { notice, Slot, warning } from "../../core/slot.js";
import { formatDuration, formatTime, SECOND } from "../../core/time.js";
import { card, choice, hint, labelled, link, row, table } from "../../core/widgets.js";
import { frontOf, isFed, latenessOf, readStations } from "../../data/networks.js";
import { OPERATION_TABS, tabs } from "../tabs.js";

const TIMES_LATENESS = [0.2, 1, 6, 36];

export async function mount(page) {
  const { network, parameters, signal } = page;
  const options = TIMES_LATENESS.map((times) => times * latenessOf(network)).map((length) => [
    length / SECOND,
    formatDuration(length),
  ]);
  const seconds = Number(parameters.over) > 0 ? Number(parameters.over) : options[1][0];
  if (!options.some(([length]) => length === seconds)) options.push([seconds, formatDuration(seconds * SECOND)]);
  const [list, slot] = [h("div", { class: "stack" }), new Slot(signal)];
  const limit = labelled(
    "Behind by over",
    choice(options, seconds, (over) => page.change({ over })),
  );
  page.show(
    h(
      "div",
      { class: "sheet" },
      tabs(page, OPERATION_TABS),
      card(`Silent stations of ${network.id}`, row(limit), slot.element, list),
    ),
  );

  let last = { front: null, since: null };
  const everyLargeList = Math.max(5 * SECOND, 3 * network.stations);
  slot.keep("Loading the stations", everyLargeList, async () => {
    const [stations, isLive] = await Promise.all([readStations(network, signal), isFed(network, signal)]);
    const front = frontOf(stations.filter((one) => one.epochs).map((one) => one.end));
    if (front !== last.front) last = { front, since: Date.now() };
    const silent = stations
      .filter((one) => !one.epochs || front - one.end > seconds * SECOND)
      .sort((one, other) => other.end - one.end);
    const cells = ({ station, name, epochs, end }) =>
      epochs
        ? [
            link(station, page.href("station", { station })),
            formatTime(end, network.interval),
            formatDuration(front - end),
            name,
          ]
        : [station, "never", "", name];
    const age = Date.now() - front;
    // A replay's epochs are old, but they move on.
    const hasStopped =
      isLive && age > latenessOf(network) && Date.now() - last.since > Math.min(latenessOf(network), everyLargeList);
    refill(
      list,
      hasStopped && warning("The whole network has stopped.", link("See its source", page.href("operations/flows"))),
      hint(
        `The network has reached ${formatTime(front, network.interval)} UTC${age > 0 ? `, ${formatDuration(age)} ago` : ""}. ${count(silent.length, "station")} of ${stations.length.toLocaleString("en")} ${silent.length === 1 ? "is" : "are"} over ${formatDuration(seconds * SECOND)} behind it; the latest to stop come first.`,
      ),
      silent.length
        ? table(["Station", "Last epoch (UTC)", "#Behind by", "Name"], silent, cells)
        : notice("No station is that far behind the others."),
    );
  });
}
