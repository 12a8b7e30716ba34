// The card with a station's stored series, its trajectory and its residuals, and the tools that work on them.

import { address, path } from "../../api/http.js";
import { chartKey } from "../../charts/key.js";
import { CURVE_COLOUR, Panels, UNLABELLED_COLOUR } from "../../charts/panels.js";
import { StationChart } from "../../charts/station-chart.js";
import { period } from "../../core/time.js";
import { rateText } from "../../data/change-text.js";
import { inShownUnit } from "../../data/series.js";
import { button, link, toggle } from "../../widgets/controls.js";
import { noData } from "../../widgets/data-states.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { card, inlineHint, row } from "../../widgets/layout.js";
import { Moment } from "../shared/station-moment.js";
import { TrendSwitch } from "../shared/trend-switch.js";
import { ChartTools } from "./chart-tools.js";
import { seriesCaption } from "./series-caption.js";

const DOWNLOADS = { csv: "CSV", covjson: "CoverageJSON", geojson: "GeoJSON", gml: "GML", png: "PNG", svg: "SVG" };
const FORBIDDEN_COLOUR = "#55636f";

/** Has the `chart`, its `moment` and its `trend`. It is given the fit, the runs and the decisions as they come. */
export class SeriesCard {
  #fit = null;
  #runs = null;
  #residuals = null;
  #key = h("div");
  #emptyNotice = h("div");

  /** `decide(decision)` is called with each that the user makes on the chart. */
  constructor(page, station, decide) {
    const { network, signal } = page;
    this.page = page;
    this.station = station;
    const gestures = {
      onSelect: (from, to) => this.tools.select(from, to),
      onClick: (time, timePerPixel) => this.tools.click(time, timePerPixel),
    };
    this.chart = new StationChart(page, station, { height: innerWidth < 700 ? 105 : 125, ...gestures });
    const { view } = this.chart;
    const names = station.channels.map((name) => `${name} residual`);
    const residualOptions = { height: 64, yAxis: { space: 15 }, hasLabels: false, ...gestures };
    this.residualPanels = network.isDaily ? new Panels(view, network, names, residualOptions, signal) : null;
    this.residualArea = h("div", { hidden: true }, this.residualPanels?.element);
    this.charts = h("div", {}, this.chart.element, this.residualArea);
    this.trend = network.isHighRate ? null : new TrendSwitch(page, station, this.chart);
    this.moment = new Moment(page, view, (moment) => this.#showOnCharts({ moment }));
    this.tools = new ChartTools(page, station, view, this.charts, {
      decide,
      moment: this.moment,
      changes: () => (this.#fit ?? this.#runs)?.changes ?? [],
      draw: (pending) => this.#showOnCharts({ pending }),
    });
    this.chart.whenDrawn(() => this.#tellIfEmpty());
  }

  /** Makes the card. `fitting`, `outcome` and `advice` are the elements that tell of the fit, a decision and the model. */
  layOut({ fitting, outcome, advice }) {
    const { page, station, chart, trend, tools } = this;
    const caption = seriesCaption(page, station, chart, {
      trend,
      figure: () => [chart.panels.element, this.residualArea, this.#key],
      residuals: () => this.#residuals,
    });
    chart.element.firstChild.append(trend?.control ?? this.#denoiseSwitch());
    chart.element.firstChild.after(row(tools.buttons, tools.instruction), outcome);
    const notices = h("div", { class: "chart-notices" }, fitting, trend?.element, this.#emptyNotice);
    const footer = h("div", { class: "chart-footer" }, this.#key, storedLinks(page, station, chart.view));
    return card(null, caption, notices, this.charts, this.moment.element, advice, footer);
  }

  showFit(fit) {
    const { network } = this.page;
    this.#fit = fit;
    this.#residuals = fit && inShownUnit(fit.residuals, network, () => 0);
    const notes = this.station.channels.map((name) => {
      const channel = fit?.channels.indexOf(name);
      return channel >= 0 && `rate ${rateText(network.unit, fit.rate[channel], fit.rate_sigma[channel])}`;
    });
    this.trend?.setFit(fit);
    this.chart.showCurve(fit?.curve);
    this.chart.panels.show({ fit, notes });
    const zeroLine = fit && {
      time: [fit.from, fit.to],
      columns: notes.map((note) => (note ? [0, 0] : [null, null])),
      gap: Infinity,
    };
    const residualNotes = notes.map((note) => !note && "not fitted");
    this.residualPanels.show({ fit, series: this.#residuals, curve: zeroLine, notes: residualNotes });
    this.residualArea.hidden = !fit;
    this.#showKey();
  }

  showRuns(runs) {
    this.#runs = runs;
    this.#showKey();
  }

  showDecisions(decisions) {
    const masks = decisions.filter(({ action }) => action === "mask");
    const forbidden = decisions
      .filter(({ action }) => action === "forbid")
      .map(({ time, end }) => ({ from: time, to: end ?? time, colour: FORBIDDEN_COLOUR, label: "forbidden" }));
    this.#showOnCharts({ masks, forbidden });
  }

  #showOnCharts(content) {
    this.chart.panels.show(content);
    this.residualPanels?.show(content);
  }

  #showKey() {
    const epochs = this.#runs?.model ? "Epochs, in the colours of the stored model's states" : "Epochs";
    const curve = this.#fit && { label: "Trajectory", colour: CURVE_COLOUR, shape: "line" };
    fill(this.#key, chartKey({ label: epochs, colour: UNLABELLED_COLOUR, shape: "dot" }, curve));
  }

  #tellIfEmpty() {
    const { view, drawn } = this.chart;
    const isEmpty = drawn.series && !drawn.isThinned && !drawn.series.time.some((time) => view.contains(time));
    const showAll = button("Show the whole record", () => view.reset());
    refill(this.#emptyNotice, isEmpty && noData("The station has no epochs in this period.", showAll));
  }

  #denoiseSwitch() {
    const { page, chart } = this;
    const isOn = Boolean(page.parameters.denoise);
    chart.denoise(isOn);
    return toggle("Denoise", isOn, (isWanted) => {
      page.remember({ denoise: isWanted && 1 });
      chart.denoise(isWanted);
    });
  }
}

/** Makes the links that download the stored epochs of what a viewport shows, and keeps them up to date. */
function storedLinks(page, station, view) {
  const element = row();
  const route = path`collections/${page.network.id}/locations/${station.station}`;

  function showLinks() {
    const datetime = view.isWhole ? null : period(view.from, view.to);
    const links = Object.entries(DOWNLOADS).map(([encoding, label]) =>
      link(label, address(route, { f: encoding, datetime }), { download: `${station.station}.${encoding}` }),
    );
    fill(element, inlineHint("These epochs as stored:"), links);
  }

  view.listen(showLinks);
  showLinks();
  return element;
}
