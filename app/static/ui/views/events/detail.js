// One event, which is kept current while it goes on.

import { fill, h, refill } from "../../core/dom.js";
import { VERMILION } from "../../core/palette.js";
import { notice, Slot } from "../../core/slot.js";
import { card } from "../../core/widgets.js";
import { eventTitle, magnitudeText, offsetsOf } from "../../data/events.js";
import { arrowKey, arrowsOf } from "../../map/arrows.js";
import { catalogueMark, detectedMark, legend, mark, PLAIN } from "../../map/marks.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { catalogueMatch, eventFacts, stationsTable } from "./description.js";
import { magnitudeChart } from "./magnitude.js";
import { RecordSection, readTraces } from "./record-section.js";

const MOVED = mark("diamond", 5.5, VERMILION);
const IN_FOCUS = 20; // stations

function eventMap(page, element, key, stations, first, signal) {
  const isPlaced = (one) => typeof one?.longitude === "number";
  const leading = new Set(first.stations.slice(0, IN_FOCUS).map((one) => one.station));
  const focus = [first, first.earthquake, ...stations.filter((one) => leading.has(one.station))].filter(isPlaced);
  const map = new StationMap(element, stations, signal, { focus });
  const places = new Map(stations.map(({ station, longitude, latitude }) => [station, { longitude, latitude }]));
  return (event) => {
    const [moved, listed] = [new Set(event.stations.map((one) => one.station)), event.earthquake];
    const arrows = arrowsOf(
      offsetsOf(event).map((one) => ({ ...places.get(one.station), ...one })),
      "offset",
      page.network.unit.name,
    );
    const quakes = [
      isPlaced(listed) && {
        ...listed,
        mark: catalogueMark(listed.magnitude),
        text: () => `${magnitudeText(listed)} in the catalogue`,
        name: "Catalogue",
      },
      event.kind === "earthquake" && {
        ...event,
        mark: detectedMark(event.magnitude),
        text: () => eventTitle(event),
        name: "Detected",
      },
    ].filter(Boolean);
    const hrefOf = (code) => page.href("station", { station: code });
    map.show({ look: (code) => ({ mark: moved.has(code) ? MOVED : PLAIN }), hrefOf, arrows, quakes });
    const entries = [[MOVED, "Moved"], ...quakes.map((quake) => [{ ...quake.mark, radius: 7 }, quake.name])];
    fill(key, legend(entries), arrows && arrowKey(arrows, " of offset"));
  };
}

/** Draws into `element`, which is on the page, and gives the function that shows a later version. */
export function eventDetail(page, element, stations, first, signal) {
  const [about, match, rows] = [h("div", { class: "stack" }), h("div"), h("div", { class: "stack" })];
  const [frame, key, traces, loading] = [
    mapElement("The event's stations"),
    h("div", { class: "map-key" }),
    h("div"),
    new Slot(signal),
  ];
  const magnitude = first.kind === "earthquake" && magnitudeChart(page.network, signal);
  fill(
    element,
    h(
      "div",
      { class: "columns" },
      h("div", { class: "stack" }, card(null, about), card("Traces by distance", traces, loading.element)),
      h(
        "div",
        { class: "stack" },
        card(null, frame, key),
        magnitude && card(null, magnitude.element),
        card("USGS match", match),
      ),
    ),
    card(null, rows),
  );
  const showOnMap = eventMap(page, frame, key, stations, first, signal);
  let [section, latest] = [null, null];
  const loadTraces = async (task) => {
    // It would never finish if each update began it again.
    for (let event = null; event !== latest; ) {
      event = latest;
      const found = await readTraces(page.network, event, task.signal);
      if (!found.length) return notice("None of its stations has epochs from that time.");
      if (section) section.show(found, event);
      section ??= new RecordSection(page, found, event, signal);
      if (!traces.hasChildNodes()) fill(traces, section.element);
    }
  };
  const show = (event) => {
    if (JSON.stringify(event) === JSON.stringify(latest)) return;
    latest = event;
    refill(about, eventFacts(page, event));
    refill(match, catalogueMatch(page, event));
    refill(rows, stationsTable(page, event));
    showOnMap(event);
    if (magnitude) magnitude.show(event);
    if (!loading.element.ariaBusy) loading.load("Loading the traces", loadTraces);
  };
  show(first);
  return show;
}
