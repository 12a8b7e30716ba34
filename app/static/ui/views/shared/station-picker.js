// Finds the station that an address names, or shows a list to choose one from.

import { grouped } from "../../core/formatting.js";
import { formatPeriod } from "../../core/time.js";
import { knownStations, readStation } from "../../data/stations.js";
import { button, labelled, link } from "../../widgets/controls.js";
import { noData } from "../../widgets/data-states.js";
import { fill, h } from "../../widgets/dom.js";
import { card, sheet } from "../../widgets/layout.js";
import { notice, warning } from "../../widgets/notices.js";
import { table } from "../../widgets/table.js";

const HEADINGS = ["Station", "Span", "#Epochs", "Channels", "Name"];

/** Returns the page's station. If it has none with epochs, shows a list under the prompt, and returns null. */
export async function chosenStation(page, prompt) {
  const { network, parameters, signal } = page;
  const station = parameters.station ? await readStation(network, parameters.station, signal) : null;
  if (station?.epochs) return station;

  const stations = await knownStations(network, signal);
  const withEpochs = stations.filter(({ epochs }) => epochs);
  const cause = station
    ? "has no epochs yet. Import some, or choose another."
    : `is not in ${network.id}. Choose another.`;
  const importLink = station && link("Import files", page.href("operations/import"), { class: "button" });
  const complaint =
    parameters.station && (station ? noData : warning)(`Station ${parameters.station} ${cause}`, importLink);
  page.show(sheet(complaint, card(prompt, searchableList(page, withEpochs))));
  return null;
}

function searchableList(page, stations) {
  const { t, period, event, find } = page.parameters;
  const input = h("input", { type: "search", value: find, oninput: showMatches });
  const list = h("div");
  const cellsOf = ({ station: code, name, channels, epochs, start, end }) => [
    link(code, page.href(page.view, { station: code, t, period, event })),
    formatPeriod(start, end, page.network.interval),
    grouped(epochs),
    channels.join(", "),
    name,
  ];

  function showMatches() {
    const typed = input.value.trim().toLowerCase();
    const matches = stations.filter(({ station, name }) => `${station} ${name ?? ""}`.toLowerCase().includes(typed));
    fill(
      list,
      matches.length ? table(HEADINGS, matches, cellsOf) : notice("None matches.", button("Show all", showAll)),
    );
    page.remember({ find: input.value });
  }

  function showAll() {
    input.value = "";
    input.focus();
    showMatches();
  }

  showMatches();
  return [labelled("Code or name", input), list];
}
