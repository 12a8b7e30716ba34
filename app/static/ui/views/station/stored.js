// A station's stored view: its series, its changes, its model, and users' decisions and annotations.

import { address, path } from "../../api/http.js";
import { get } from "../../api/requests.js";
import { StationChart } from "../../charts/station-chart.js";
import { instant, parsePeriod, period } from "../../core/time.js";
import { button, link, toggle } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";
import { card, hint, inlineHint, row, sheet, sideBySide, stack } from "../../widgets/layout.js";
import { notice, warning } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { editAnnotation } from "../shared/annotations.js";
import { goLiveButton } from "../shared/live-bar.js";
import { stationHeading } from "../shared/station-heading.js";
import { trendSwitch } from "../shared/trend-switch.js";
import { annotationList } from "./annotation-list.js";
import { changesTable } from "./changes.js";
import { DecisionList } from "./decision-list.js";
import { fittingControls } from "./fitting.js";
import { modelSummary } from "./model.js";

const DOWNLOADS = { csv: "CSV", covjson: "CoverageJSON", geojson: "GeoJSON", gml: "GML", png: "PNG", svg: "SVG" };
const MARKED_COLOUR = "#56b4e92e";
const HOW_TO_ZOOM = "Drag to zoom; double-click to see all. With the keyboard: ← → + − 0.";

export function showStoredStation(page, station) {
  new StoredStationView(page, station).show();
}

class StoredStationView {
  #changesList = h("div");
  #modelAdvice = h("div");
  #modelId; // undefined until the states have come, and null if the station has no model
  #model = null;
  #runs = null;
  #decisions = [];
  #hasDecidedSinceFit = false; // which also tells of a decision that was undone, and so is in no list

  constructor(page, station) {
    this.page = page;
    this.station = station;
    this.chart = new StationChart(page, station, { height: innerWidth < 700 ? 105 : 135 });
    this.chart.onStates = (runs) => this.#showStates(runs);
    this.modelSlot = new Slot(page.signal);
    this.trend = page.network.isHighRate ? null : trendSwitch(page, station, this.chart);
    // The period that the address marks, such as a match of a search
    this.marked = parsePeriod(page.parameters.mark);
    const marks = this.marked ? [{ from: this.marked[0], to: this.marked[1], colour: MARKED_COLOUR }] : [];
    this.annotations = annotationList(page, station, this.chart, marks);
    this.decisionList = new DecisionList(page, station, this.chart);
    this.decisionList.onRead = (decisions) => {
      this.#decisions = decisions;
      this.#advise();
    };
    this.decisionList.onChange = () => this.#reloadStates({ hasDecided: true });
  }

  show() {
    const { page, station, chart, trend } = this;
    const wantsDenoised = Boolean(page.parameters.denoise);
    if (page.network.isHighRate && wantsDenoised) this.#denoise(true);
    const tools = [
      trend ? trend.control : toggle("Denoise", wantsDenoised, (isOn) => this.#denoise(isOn)),
      button("Search for this", () => this.#search()),
      button("Annotate", () => this.#annotate()),
      goLiveButton(page, { period: null, mark: null }),
    ];
    const fitting = fittingControls(page, station, chart.view, () => this.#reloadStates({ hasDecided: false }));
    page.show(
      sheet(
        stationHeading(page, station, tools),
        card(null, trend?.element, chart.element, hint(HOW_TO_ZOOM), downloadLinks(page, station, chart.view)),
        card("Changes", fitting, this.#modelAdvice, this.#changesList),
        sideBySide(
          card("Model", this.modelSlot.element),
          stack(card("Decisions", this.decisionList.element), card("Annotations", this.annotations.element)),
        ),
      ),
    );
  }

  #showStates(runs) {
    fill(this.#changesList, this.#changesOf(runs));
    this.#runs = runs;
    if (runs && runs.model !== this.#modelId) this.#loadModel(runs.model);
    this.#advise();
  }

  #reloadStates({ hasDecided }) {
    this.#hasDecidedSinceFit = hasDecided;
    this.chart.reloadStates();
  }

  /** Says why the model needs retraining, if it does. The server checks decisions only for models with a history. */
  #advise() {
    const reasons = this.#runs?.warnings ?? [];
    const model = this.#model;
    const hasNewerDecision = model && this.#decisions.some(({ updated }) => updated > instant(model.created));
    const isOutdated = model && (hasNewerDecision || this.#hasDecidedSinceFit);
    if (isOutdated) fill(this.#modelAdvice, retrainingWarning("the decisions have changed since it was trained"));
    else fill(this.#modelAdvice, reasons.length > 0 && retrainingWarning(reasons.join("; ")));
  }

  #changesOf(runs) {
    if (!runs) return hint("Zoom in to see them.");
    if (!runs.model) return hint("Segment it first.");
    const actions = {
      show: (from, to) => this.chart.zoomAround(from, to),
      forbid: (change) => this.decisionList.forbid(change),
    };
    return changesTable(this.page, runs.channels, runs.changes, actions);
  }

  #loadModel(id) {
    this.#modelId = id;
    this.#model = null;
    this.modelSlot.load("Loading the model", async ({ signal }) => {
      const model = id ? await get(path`models/${id}`, {}, signal) : null;
      this.#model = model;
      this.#advise();
      this.trend?.setModel(model);
      if (!model) return notice("It has no model yet, so its epochs have no states.");
      return modelSummary(this.page.network, model);
    });
  }

  #denoise(isOn) {
    this.page.remember({ denoise: isOn && 1 });
    this.chart.denoise(isOn);
  }

  /** Returns the period that "this" means: the marked one while it is in view, or else all that is in view. */
  #subject() {
    const { from, to } = this.chart.view;
    const isMarkInView = this.marked && this.marked[0] < to && this.marked[1] > from;
    return isMarkInView ? this.marked : [from, to];
  }

  #annotate() {
    const [from, to] = this.#subject();
    const annotation = { network: this.page.network.id, station: this.station.station, from, to };
    editAnnotation(this.page, annotation, this.annotations.reload);
  }

  #search() {
    const { view } = this.chart;
    const parameters = { station: this.station.station };
    if (this.marked || !view.isWhole) {
      parameters.query = period(...this.#subject());
      parameters.period = period(...view.widened(1));
    }
    location.hash = this.page.href("search", parameters);
  }
}

const retrainingWarning = (reason) => warning(`The model needs retraining: ${reason}. Segment again.`);

/** Makes the links that download what a viewport shows, and keeps them up to date. */
function downloadLinks(page, station, view) {
  const element = row();
  const route = path`collections/${page.network.id}/locations/${station.station}`;

  function showLinks() {
    const datetime = view.isWhole ? null : period(view.from, view.to);
    const links = Object.entries(DOWNLOADS).map(([encoding, label]) =>
      link(label, address(route, { f: encoding, datetime }), { download: `${station.station}.${encoding}` }),
    );
    fill(element, inlineHint("Download what is shown, as stored:"), links);
  }

  view.listen(showLinks);
  showLinks();
  return element;
}
