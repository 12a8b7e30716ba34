// A station's stored series, with its changes, its model and its annotations.

import { StationChart } from "../../charts/station-chart.js";
import { get } from "../../core/api.js";
import { fill, h } from "../../core/dom.js";
import { address, path } from "../../core/http.js";
import { notice, Slot, warning } from "../../core/slot.js";
import { formatPeriod, parsePeriod, period } from "../../core/time.js";
import { button, card, hint, link, row, toggle } from "../../core/widgets.js";
import { annotationText, editAnnotation, readAnnotations } from "../annotations.js";
import { changesTable } from "./changes.js";
import { stationHeading } from "./heading.js";
import { fitting, modelSummary } from "./model.js";
import { trendSwitch } from "./trend.js";

const DOWNLOADS = { csv: "CSV", covjson: "CoverageJSON", geojson: "GeoJSON", gml: "GML", png: "PNG", svg: "SVG" };
const AROUND_A_CHANGE = 90; // epochs
const [MARKED, ANNOTATED] = ["#56b4e92e", "#f0e44240"];

function downloads(page, station, view) {
  const element = row();
  const route = path`collections/${page.network.id}/locations/${station.station}`;
  const show = () => {
    const datetime = !view.isWhole && period(view.from, view.to);
    const one = ([f, name]) => link(name, address(route, { f, datetime }), { download: `${station.station}.${f}` });
    fill(
      element,
      h("span", { class: "hint" }, "Download what is shown, as stored:"),
      Object.entries(DOWNLOADS).map(one),
    );
  };
  view.listen(show);
  show();
  return element;
}

function annotationList(page, station, chart, marked) {
  const [{ network }, slot] = [page, new Slot(page.signal)];
  const item = (one) =>
    h(
      "li",
      {},
      row(
        button(
          formatPeriod(one.from, one.to, network.interval),
          () => chart.view.set(2 * one.from - one.to, 2 * one.to - one.from),
          { class: "plain" },
        ),
        button("Edit", () => editAnnotation(page, one, load), { class: "plain" }),
      ),
      annotationText(one),
    );
  const load = () =>
    slot.load("Loading annotations", async ({ signal }) => {
      const found = await readAnnotations(network.id, [station.station], signal);
      const marks = found.map((one) => ({ ...one, colour: ANNOTATED, label: one.text.slice(0, 40) }));
      chart.panels.show({ marks: [...(marked ? [{ from: marked[0], to: marked[1], colour: MARKED }] : []), ...marks] });
      return found.length
        ? h("ul", { class: "notes" }, found.map(item))
        : hint("None yet. Zoom to a signal, and choose Annotate.");
    });
  load();
  return { element: slot.element, load };
}

export function mountStored(page, station) {
  const { network, parameters, signal } = page;
  const chart = new StationChart(page, station, { height: innerWidth < 700 ? 105 : 135 });
  const { view } = chart;
  const [changes, advice, model] = [h("div"), h("div"), new Slot(signal)];
  const trend = !network.isFast && trendSwitch(page, station, chart);
  const marked = parsePeriod(parameters.mark);
  const subject = () => (marked && marked[0] < view.to && marked[1] > view.from ? marked : [view.from, view.to]);
  const annotations = annotationList(page, station, chart, marked);

  let modelId;
  chart.onStates = (runs) => {
    const show = (time) => {
      view.set(time - AROUND_A_CHANGE * network.interval, time + AROUND_A_CHANGE * network.interval);
      chart.element.scrollIntoView({ block: "nearest" });
    };
    const lack = runs ? "Segment it first." : "Zoom in to see them.";
    fill(changes, runs?.model ? changesTable(page, runs.channels, runs.changes, show) : hint(lack));
    fill(
      advice,
      runs?.needs_retraining &&
        warning(`The model does not suit these data: ${runs.warnings.join("; ")}. Segment again.`),
    );
    if (!runs || runs.model === modelId) return;
    modelId = runs.model;
    model.load("Loading the model", async (task) => {
      const found = modelId && (await get(path`models/${modelId}`, {}, task.signal));
      if (trend) trend.take(found);
      return found ? modelSummary(network, found) : notice("It has no model yet, so its epochs have no states.");
    });
  };

  const denoise = (isOn) => {
    page.remember({ denoise: isOn && 1 });
    chart.denoise(isOn);
  };
  if (network.isFast && parameters.denoise) denoise(true);
  const annotate = () => {
    const [from, to] = subject();
    editAnnotation(page, { network: network.id, station: station.station, from, to }, annotations.load);
  };
  const search = () => {
    const query = (!view.isWhole || marked) && period(...subject());
    location.hash = page.href("search", {
      station: station.station,
      query,
      period: query && period(...view.widened(1)),
    });
  };
  page.show(
    h(
      "div",
      { class: "sheet" },
      stationHeading(
        page,
        station,
        trend ? trend.control : toggle("Denoise", Boolean(parameters.denoise), denoise),
        button("Search for this", search),
        button("Annotate", annotate),
        button("Live", () => page.change({ live: 1, period: null, mark: null }), { "aria-pressed": "false" }),
      ),
      card(
        null,
        trend?.element,
        chart.element,
        hint("Drag to zoom; double-click to see all. With the keyboard: ← → + − 0."),
        downloads(page, station, view),
      ),
      card("Changes", changes),
      h(
        "div",
        { class: "columns" },
        card(
          "Model",
          advice,
          model.element,
          fitting(page, station, view, () => chart.relabel()),
        ),
        card("Annotations", annotations.element),
      ),
    ),
  );
}
