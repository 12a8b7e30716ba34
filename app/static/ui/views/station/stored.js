// A station's stored view: its series and its trajectory, its changes, its model, and users' decisions and annotations.

import { parsePeriod, period } from "../../core/time.js";
import { forbidding } from "../../data/decisions.js";
import { button } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";
import { card, sheet, sideBySide, stack } from "../../widgets/layout.js";
import { editAnnotation } from "../shared/annotations.js";
import { goLiveButton } from "../shared/live-bar.js";
import { stationHeading } from "../shared/station-heading.js";
import { annotationList } from "./annotation-list.js";
import { ChangesCard } from "./changes-card.js";
import { Deciding } from "./deciding.js";
import { DecisionList } from "./decision-list.js";
import { ratesCard, SpectrumCard } from "./fit-cards.js";
import { ModelCard } from "./model-card.js";
import { SeriesCard } from "./series-card.js";
import { StationFit } from "./station-fit.js";

const MARKED_COLOUR = "#56b4e92e";

export function showStoredStation(page, station) {
  new StoredStationView(page, station).show();
}

class StoredStationView {
  #rates = h("div");

  constructor(page, station) {
    this.page = page;
    this.station = station;
    this.fitting = new StationFit(page, station, (fit) => this.#showFit(fit));
    this.deciding = new Deciding(page, station, this.fitting, () => this.#afterDecision());
    this.series = new SeriesCard(page, station, (decision) => this.deciding.make(decision));
    this.chart = this.series.chart;
    this.chart.onStates = (runs) => this.#showRuns(runs);
    this.model = new ModelCard(page, this.chart, (model) => this.series.trend?.setModel(model));
    this.changes = new ChangesCard(page, station, this.#changeActions());
    this.spectrum = new SpectrumCard(page, station);
    this.decisionList = new DecisionList(page, this.chart, this.deciding, (decisions) => {
      this.series.showDecisions(decisions);
      this.model.show({ decisions });
    });
    // The period that the address marks, such as a match of a search
    this.marked = parsePeriod(page.parameters.mark);
    const otherMarks = this.marked ? [{ from: this.marked[0], to: this.marked[1], colour: MARKED_COLOUR }] : [];
    this.annotations = annotationList(page, station, this.chart, { otherMarks, annotate: () => this.#annotate() });
  }

  show() {
    const { page, station, fitting, deciding, model } = this;
    const tools = [
      button("Compare", () => this.#compare()),
      button("Search for this", () => this.#search()),
      button("Annotate", () => this.#annotate()),
      goLiveButton(page, { period: null, mark: null, t: null, event: null }),
    ];
    page.show(
      sheet(
        stationHeading(page, station, tools),
        this.series.layOut({ fitting: fitting.element, outcome: deciding.element, advice: model.advice }),
        this.#rates,
        this.changes.element,
        this.spectrum.element,
        sideBySide(
          stack(card("Decisions", this.decisionList.element), card("Annotations", this.annotations.element)),
          model.element,
        ),
      ),
    );
    this.changes.show({});
    fitting.update();
    deciding.resume();
  }

  #changeActions() {
    const { network } = this.page;
    return {
      show: (from, to) => {
        this.series.moment.mark(from);
        this.chart.zoomAround(from, to);
      },
      forbid: (change) => this.deciding.make(forbidding(change, network.interval)),
      force: () => this.deciding.edit({ action: "force", time: this.series.moment.time, end: null }),
      analyse: (slot) => (network.isDaily ? this.fitting.run() : this.model.segment(slot)),
      zoomIn: () => this.chart.view.zoom(1 / 3),
    };
  }

  #showRuns(runs) {
    this.series.showRuns(runs);
    this.changes.show({ runs });
    this.model.show({ runs });
  }

  #showFit(fit) {
    this.series.showFit(fit);
    fill(this.#rates, fit && ratesCard(this.page, this.station, fit));
    this.changes.show({ fit });
    this.spectrum.showFit(fit);
    this.model.show({ fit });
  }

  #afterDecision() {
    this.decisionList.load();
    this.model.noteDecision();
    this.chart.reloadStates();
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

  #compare() {
    const { t, period, event, detrend } = this.page.parameters;
    location.hash = this.page.href("station/compare", { stations: this.station.station, t, period, event, detrend });
  }

  #search() {
    const { view } = this.chart;
    const { t, event } = this.page.parameters;
    const parameters = { station: this.station.station, t, event };
    if (this.marked || !view.isWhole) {
      parameters.query = period(...this.#subject());
      parameters.period = period(...view.widened(1));
    }
    location.hash = this.page.href("search", parameters);
  }
}
