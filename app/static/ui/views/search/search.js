// The view `search`: drag over a signal in a station's series, and see where else it is.

import { Problem } from "../../api/http.js";
import { resultOf, submit } from "../../api/jobs.js";
import { hasRole } from "../../api/token.js";
import { StationChart } from "../../charts/station-chart.js";
import { csvFile } from "../../core/files.js";
import { parsePeriod, period } from "../../core/time.js";
import { readModel } from "../../data/models.js";
import { Caption, frameOf } from "../../widgets/caption.js";
import { button, choice, labelled } from "../../widgets/controls.js";
import { notAnalysed } from "../../widgets/data-states.js";
import { card, hint, row, sheet, stack } from "../../widgets/layout.js";
import { caveats, notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { resumeAnnotation } from "../shared/annotations.js";
import { stationHeading } from "../shared/station-heading.js";
import { Moment } from "../shared/station-moment.js";
import { chosenStation } from "../shared/station-picker.js";
import { TrendSwitch } from "../shared/trend-switch.js";
import { seriesCaption } from "../station/series-caption.js";
import { titled } from "../station/titled.js";
import { matchCards } from "./matches.js";

const LIMITS = [12, 24, 48];
const QUERY_COLOUR = "#56b4e940";
const HOW_TO_SEARCH =
  "Drag over a signal, with some quiet on both sides of it. Or zoom to it, and search for what is shown.";

export async function mountSearch(page) {
  const station = await chosenStation(page, "Choose the station that has the signal");
  if (station) new SearchView(page, station).show();
}

class SearchView {
  constructor(page, station) {
    const { network, parameters, signal } = page;
    this.page = page;
    this.station = station;
    this.searchable = page.networks.filter(
      (other) => other.span && other.interval === network.interval && other.quantity === network.quantity,
    );
    this.results = new Slot(signal);
    this.dragMode = choice(["search", "zoom"], "search");
    this.limitChoice = choice(LIMITS, parameters.limit, (limit) => this.#searchAnew({ limit }));
    this.chart = new StationChart(page, station, { height: 80, onSelect: (from, to) => this.#onDrag(from, to) });
  }

  show() {
    const { page, station, chart } = this;
    const trend = page.network.isHighRate ? null : new TrendSwitch(page, station, chart);
    const modelLoading = new Slot(page.signal);
    if (trend) {
      chart.onStates = (runs) =>
        modelLoading.load("Loading", async ({ signal }) => {
          trend.setModel(runs?.model && (await readModel(runs.model, signal)));
        });
    }
    const networkIds = this.searchable.map(({ id }) => id);
    const networkChoice = choice(networkIds, page.parameters.in ?? page.network.id, (id) =>
      this.#searchAnew({ in: id }),
    );
    const tools = [
      trend?.control,
      labelled("Drag to", this.dragMode),
      labelled("Search in", networkChoice),
      labelled("Matches", this.limitChoice),
      button("Search for what is shown", () => this.#searchShown(), { class: "primary" }),
    ];
    const caption = seriesCaption(page, station, chart, { trend, figure: () => [chart.panels.element] });
    const moment = new Moment(page, chart.view, (flag) => chart.panels.show({ moment: flag }));
    const chartCard = card(null, caption, trend?.element, modelLoading.element, chart.element, moment.element);
    page.show(sheet(stationHeading(page, station, tools), chartCard, this.results.element));
    const needsToken = parsePeriod(page.parameters.query) && !page.parameters.job && !hasRole("compute");
    const start = () => this.#search({});
    if (needsToken) this.results.show(notAnalysed("A search needs the role `compute`.", button("Search", start)));
    else start();
    resumeAnnotation(page, page.reload);
  }

  #searchShown() {
    this.#searchAnew({ query: period(this.chart.view.from, this.chart.view.to) });
  }

  #onDrag(from, to) {
    if (this.dragMode.value === "zoom") this.chart.view.set(from, to);
    else this.#searchAnew({ query: period(from, to) });
  }

  #searchAnew(changes) {
    this.#search({ ...changes, job: null });
  }

  /** Changes the address, and shows the matches of the query in it. */
  #search(changes) {
    const { page } = this;
    page.remember(changes);
    const query = parsePeriod(page.parameters.query);
    if (!query) {
      this.results.show(notice(HOW_TO_SEARCH));
      return;
    }
    const [from, to] = query;
    this.chart.panels.show({ marks: [{ from, to, colour: QUERY_COLOUR, label: "query" }] });
    const searched = this.searchable.find(({ id }) => id === page.parameters.in) ?? page.network;
    this.results.load(`Searching ${searched.id}`, async (task) => {
      const result = await this.#runJob(searched, period(from, to), task);
      if (result.matches.length) return this.#matchList(searched, query, result, task.signal);
      const length = to - from;
      const widen = () => this.#searchAnew({ query: period(from - length / 2, to + length / 2) });
      const advice = `Nothing in ${searched.id} matches. Try a longer stretch, or another network.`;
      return [notice(advice, button("Search for twice the stretch", widen)), caveats(result)];
    });
  }

  async #matchList(searched, query, result, signal) {
    const { page, station, limitChoice } = this;
    const cards = stack(await matchCards(page, searched, result, signal));
    const rows = result.matches.map((match) => [searched.id, match.station, match.start, match.end, match.distance]);
    const make = () => csvFile(["network", "station", "start", "end", "distance"], rows);
    const caption = new Caption(page, { data: [{ label: "Matches", extension: "csv", make }], figure: () => [cards] });
    caption.show({
      subject: `Matches in ${searched.id}`,
      stations: [station.station],
      period: query,
      frame: frameOf([station]),
      units: searched.unit.name,
    });
    const limit = LIMITS.find((one) => one > result.matches.length);
    const showMore = () => {
      limitChoice.value = limit;
      this.#searchAnew({ limit });
    };
    const mayHaveMore = limit && LIMITS.includes(result.matches.length);
    const order = hint(`These are the best ${result.matches.length}, the best first. The query is drawn in grey.`);
    const more = mayHaveMore && row(button("Show more matches", showMore));
    return stack(titled("Matches", caption), order, caveats(result), cards, more);
  }

  /** Returns the result of the job in the address, or of a new one. With the job there, anyone sees the matches. */
  async #runJob(searched, datetime, task) {
    const { page } = this;
    const inputs = {
      query: { network: page.network.id, stations: [this.station.station], datetime },
      series: { network: searched.id },
      limit: Number(this.limitChoice.value),
    };
    const job = page.parameters.job ?? (await submit("search", inputs)).jobID;
    task.signal.throwIfAborted();
    page.remember({ job });
    try {
      return await resultOf(job, task);
    } catch (error) {
      if (error.status >= 400 && !task.signal.aborted) page.remember({ job: null });
      if (error.status === 404) throw new Problem(404, "These matches are no longer kept. Try again to search anew.");
      throw error;
    }
  }
}
