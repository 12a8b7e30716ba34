// Search by example: drag over a signal, and see where else it is.

import { sparkline } from "../charts/sparkline.js";
import { StationChart } from "../charts/station-chart.js";
import { get } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { Problem, path } from "../core/http.js";
import { resultOf, submit } from "../core/jobs.js";
import { extent, fixed } from "../core/numbers.js";
import { BLUE, FAINT } from "../core/palette.js";
import { caveats, notice, Slot } from "../core/slot.js";
import { formatPeriod, instant, parsePeriod, period } from "../core/time.js";
import { badge, button, card, choice, hint, labelled, link, row } from "../core/widgets.js";
import { readSeries } from "../data/series.js";
import { annotationText, editAnnotation, readAnnotations } from "./annotations.js";
import { stationHeading } from "./station/heading.js";
import { chosenStation } from "./station/picker.js";
import { trendSwitch } from "./station/trend.js";

const LIMITS = [12, 24, 48];
const POINTS = 600;

/** One channel of a window, less what the search ignored: its level, and perhaps its trend. */
function levelled(series, [from, to], name, ignored) {
  const values = series?.columns[series.channels.indexOf(name)] ?? [];
  const rows = values.flatMap((value, row) =>
    value === null ? [] : [[(series.time[row] - from) / (to - from), value]],
  );
  const mean = (of) => rows.reduce((sum, one) => sum + of(one), 0) / rows.length;
  const [middle, level] = [mean(([x]) => x), ignored === "none" ? 0 : mean(([, y]) => y)];
  const slope =
    ignored === "trend" ? mean(([x, y]) => (x - middle) * (y - level)) / mean(([x]) => (x - middle) ** 2) || 0 : 0;
  // A line across a gap would look like a slow signal.
  const points = rows.flatMap(([x, y], at) => [
    ...((x - rows[at - 1]?.[0]) * (to - from) > series.gap + 1 ? [[x, null]] : []),
    [x, y - level - slope * (x - middle)],
  ]);
  return { x: points.map(([x]) => x), y: points.map(([, y]) => y) };
}

/** With the query behind it, at the same scale. */
function comparison(network, query, match) {
  return query.channels.map((name) => {
    const [theirs, own] = [query, match].map(({ series, span }) => levelled(series, span, name, query.ignored));
    const [low, high] = extent([...theirs.y, ...own.y]);
    const scale = low < high ? `, ${network.unit.format(high - low)} ${network.unit.name} top to bottom` : "";
    const lines = [
      { ...theirs, colour: FAINT },
      { ...own, colour: BLUE },
    ];
    return h("div", {}, h("span", { class: "hint" }, name, scale), sparkline(lines, `${name}, beside the query`));
  });
}

async function matchCards(page, archive, result, signal) {
  const withSeries = async (network, found) => {
    const span = [instant(found.start), instant(found.end)];
    const channels = result.query.channels.filter((name) => network.channels.includes(name));
    const [series] = await readSeries(network, [found.station], { span, channels, most: POINTS }, signal);
    return { ...found, span, series };
  };
  const [query, ...matches] = await Promise.all([
    withSeries(page.network, result.query),
    ...result.matches.map((match) => withSeries(archive, match)),
  ]);
  const notes = matches.map(() => h("div", { class: "stack" }));
  const showNotes = async () => {
    const found = await readAnnotations(archive.id, [...new Set(matches.map((match) => match.station))], signal);
    matches.forEach(({ station, span: [from, to] }, rank) => {
      const own = found.filter((one) => one.station === station && one.from <= to && one.to >= from);
      fill(
        notes[rank],
        own.map((one) => h("p", {}, annotationText(one))),
      );
    });
  };
  await showNotes();
  const item = (match, rank) => {
    const [{ station, span }, [from, to]] = [match, match.span];
    const around = {
      network: archive.id,
      station,
      mark: period(from, to),
      period: period(2 * from - to, 2 * to - from),
    };
    const isQuery = archive.id === page.network.id && station === query.station && from === query.span[0];
    const annotate = () =>
      editAnnotation(page, { network: archive.id, station, from, to }, () => showNotes().catch(page.reload));
    return h(
      "li",
      { class: "card match" },
      h(
        "h3",
        {},
        `${rank + 1}. ${station}`,
        isQuery ? badge("the query", "info") : h("span", { class: "hint" }, `distance ${fixed(match.distance, 3)}`),
      ),
      hint(formatPeriod(...span, archive.interval)),
      comparison(archive, query, match),
      notes[rank],
      row(link("Open", page.href("station", around), { class: "button" }), button("Annotate", annotate)),
    );
  };
  return h("ol", { class: "matches" }, matches.map(item));
}

export async function mount(page) {
  const { network, parameters, signal } = page;
  const station = await chosenStation(page, "Choose the station that has the signal");
  if (!station) return;
  const archives = page.networks.filter(
    (one) => one.interval === network.interval && one.quantity === network.quantity && one.span,
  );
  const [results, model] = [new Slot(signal), new Slot(signal)];

  function search(changes) {
    page.remember(changes);
    const query = parsePeriod(parameters.query);
    if (!query)
      return results.show(
        notice("Drag over a signal, with some quiet on both sides of it. Or zoom to it, and search for what is shown."),
      );
    chart.panels.show({ marks: [{ from: query[0], to: query[1], colour: "#56b4e940", label: "query" }] });
    const archive = archives.find((one) => one.id === parameters.in) ?? network;
    results.load(`Searching ${archive.id}`, async (task) => {
      const snippet = { network: network.id, stations: [station.station], datetime: period(...query) };
      const inputs = { query: snippet, series: { network: archive.id }, limit: Number(limit.value) };
      // With the job in the address, someone who has no token sees the matches too.
      const job = parameters.job ?? (await submit("search", inputs)).jobID;
      task.signal.throwIfAborted();
      page.remember({ job });
      const result = await resultOf(job, task).catch((error) => {
        if (error.status >= 400 && !task.signal.aborted) page.remember({ job: null });
        throw error.status === 404
          ? new Problem(404, "These matches are no longer kept. Try again to search anew.")
          : error;
      });
      if (!result.matches.length)
        return [notice("Nothing matches. Try a longer stretch, or another network."), caveats(result)];
      const title = h("h2", {}, "Matches, the best first ", h("span", { class: "hint" }, "(the query is in grey)"));
      return h("div", { class: "stack" }, title, caveats(result), await matchCards(page, archive, result, task.signal));
    });
  }

  const anew = (changes) => search({ ...changes, job: null });
  const select = (from, to) => anew({ query: period(from, to) });
  const dragging = choice(["search", "zoom"], "search");
  const chart = new StationChart(page, station, {
    height: 80,
    onSelect: (from, to) => (dragging.value === "zoom" ? chart.view.set(from, to) : select(from, to)),
  });
  const trend = !network.isFast && trendSwitch(page, station, chart);
  chart.onStates = (runs) =>
    trend &&
    model.load("Loading", async (task) =>
      trend.take(runs?.model && (await get(path`models/${runs.model}`, {}, task.signal))),
    );
  const limit = choice(LIMITS, parameters.limit, (chosen) => anew({ limit: chosen }));
  const where = choice(
    archives.map((one) => one.id),
    parameters.in ?? network.id,
    (chosen) => anew({ in: chosen }),
  );
  const whole = button("Search for what is shown", () => select(chart.view.from, chart.view.to), { class: "primary" });
  page.show(
    h(
      "div",
      { class: "sheet" },
      stationHeading(
        page,
        station,
        trend?.control,
        labelled("Drag to", dragging),
        labelled("Search in", where),
        labelled("Matches", limit),
        whole,
      ),
      card(null, trend?.element, model.element, chart.element),
      results.element,
    ),
  );
  search({});
}
