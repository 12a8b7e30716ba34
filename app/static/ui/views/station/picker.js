// The station that an address names, or a list to choose one from.

import { fill, h } from "../../core/dom.js";
import { notice, warning } from "../../core/slot.js";
import { formatPeriod } from "../../core/time.js";
import { card, labelled, link, table } from "../../core/widgets.js";
import { knownStations, readStation } from "../../data/networks.js";

/** Null once it has shown the list instead. */
export async function chosenStation(page, prompt) {
  const { network, parameters, signal } = page;
  const station = parameters.station ? await readStation(network, parameters.station, signal) : null;
  if (station?.epochs) return station;

  const stations = (await knownStations(network, signal)).filter((one) => one.epochs);
  const list = h("div");
  const cells = ({ station: code, name, channels, epochs, start, end }) => [
    link(code, page.href(page.view, { station: code })),
    formatPeriod(start, end, network.interval),
    epochs.toLocaleString("en"),
    channels.join(", "),
    name,
  ];
  const narrow = () => {
    const words = input.value.trim().toLowerCase();
    const found = stations.filter((one) => `${one.station} ${one.name ?? ""}`.toLowerCase().includes(words));
    fill(
      list,
      found.length
        ? table(["Station", "Span", "#Epochs", "Channels", "Name"], found, cells)
        : notice("None matches. Type less."),
    );
  };
  const input = h("input", { type: "search", oninput: narrow });
  narrow();
  const lack = station
    ? "has no epochs yet. Import some, or choose another."
    : `is not in ${network.id}. Choose another.`;
  page.show(
    h(
      "div",
      { class: "sheet" },
      parameters.station && warning(`Station ${parameters.station} ${lack}`),
      card(prompt, labelled("Code or name", input), list),
    ),
  );
  return null;
}
