// The table of an event's stations, with what each one measured.

import { counted, fixed, NO_VALUE } from "../../core/formatting.js";
import { instant, SECOND } from "../../core/time.js";
import { channelsOf, offsetsOf } from "../../data/events.js";
import { link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { table } from "../../widgets/table.js";
import { periodAround } from "../shared/event-links.js";

export function eventStationsTable(page, event) {
  const { unit } = page.network;
  const stations = offsetsOf(event);
  const around = periodAround(page.network, event);
  const stationLink = ({ station }) => link(station, page.href("station", { station, period: around }));

  const columns = [{ heading: "Station", cellOf: stationLink }];
  if (event.kind === "earthquake") columns.push(...earthquakeColumns(event));
  channelsOf(event).forEach((name, channel) => {
    const isKnown = stations.some(({ offset }) => typeof offset?.[channel] === "number");
    if (!isKnown) return;
    const cellOf = ({ offset, sigma }) => unit.format(offset?.[channel], sigma?.[channel]);
    columns.push({ heading: `#${unit.label(`${name} offset`)}`, cellOf });
  });

  const headings = columns.map(({ heading }) => heading);
  const cellsOf = (station) => columns.map(({ cellOf }) => cellOf(station));
  return [h("h2", {}, counted(stations.length, "station")), table(headings, stations, cellsOf)];
}

function earthquakeColumns(event) {
  return [
    { heading: "#km", cellOf: (station) => fixed(station.distance_km) },
    {
      heading: "#Onset (s)",
      cellOf: ({ onset }) => (onset ? fixed((instant(onset) - event.time) / SECOND) : NO_VALUE),
    },
    { heading: "#PGD (mm)", cellOf: ({ pgd }) => (typeof pgd === "number" ? fixed(pgd * 1000) : NO_VALUE) },
    { heading: "#M", cellOf: ({ magnitude }) => fixed(magnitude, 2) },
  ];
}
