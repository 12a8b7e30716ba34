// The view `station/compare`: several stations' series on one time axis, and their rates side by side.

import { Viewport } from "../../../charts/viewport.js";
import { stateColour } from "../../../core/palette.js";
import { knownStations, readStation } from "../../../data/stations.js";
import { commaSeparated, link } from "../../../widgets/controls.js";
import { cutOff } from "../../../widgets/data-states.js";
import { h } from "../../../widgets/dom.js";
import { card, sheet } from "../../../widgets/layout.js";
import { notice, warning } from "../../../widgets/notices.js";
import { ComparedRates } from "./rates.js";
import { MOST_STATIONS, stationSelection } from "./selection.js";
import { ComparedSeries } from "./series.js";

export async function mountComparison(page) {
  const { network, parameters, signal } = page;
  const asked = [...new Set(commaSeparated(parameters.stations ?? parameters.station ?? ""))];
  const codes = asked.slice(0, MOST_STATIONS);
  const [all, ...found] = await Promise.all([
    knownStations(network, signal),
    ...codes.map((code) => readStation(network, code, signal)),
  ]);
  const stations = found
    .filter((station) => station?.epochs)
    .map((station, index) => ({ ...station, colour: stateColour(index) }));
  const missing = codes.filter((_, index) => !found[index]?.epochs);
  const rest = asked.slice(MOST_STATIONS);
  const restLink = link("Compare the others", page.href(page.view, { ...parameters, stations: rest.join() }));
  const top = [
    h("h1", {}, "Compare stations"),
    missing.length > 0 && warning(`Left out, since ${network.id} has no epochs of them: ${missing.join(", ")}.`),
    rest.length > 0 && cutOff(`These are the first ${MOST_STATIONS} of ${asked.length} stations.`, restLink),
    card(null, stationSelection(page, stations, all)),
  ];
  if (!stations.length) {
    const list = link("See the list of stations", page.href("station"), { class: "button" });
    page.show(sheet(top, notice("No station is chosen. Add one above.", list)));
    return;
  }

  const start = Math.min(...stations.map((station) => station.start));
  const end = Math.max(...stations.map((station) => station.end));
  const view = new Viewport(start, end, network.interval);
  view.keepInAddress(page);
  const series = new ComparedSeries(page, stations, view);
  const rates = network.isDaily ? new ComparedRates(page, stations, (motions) => series.setMotions(motions)) : null;
  page.show(sheet(top, series.element, rates?.element));
}
