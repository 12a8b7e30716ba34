// The cards of a search's matches, each with its series beside the query's, and its annotations.

import { sparkline } from "../../charts/sparkline.js";
import { fixed } from "../../core/formatting.js";
import { extent } from "../../core/numbers.js";
import { BLUE, FAINT } from "../../core/palette.js";
import { formatPeriod, instant, period } from "../../core/time.js";
import { readAnnotations } from "../../data/annotations.js";
import { readSeries } from "../../data/series.js";
import { button, link } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";
import { badge, hint, inlineHint, stack } from "../../widgets/layout.js";
import { annotationText, editAnnotation } from "../shared/annotations.js";

const MOST_POINTS = 600; // of a sparkline

/** Loads the series and the annotations of a result's matches, which are in the network `searched`, and lists them. */
export async function matchCards(page, searched, result, signal) {
  const { channels } = result.query;
  const [query, ...matches] = await Promise.all([
    withSeries(result.query, page.network, channels, signal),
    ...result.matches.map((match) => withSeries(match, searched, channels, signal)),
  ]);
  const noteLists = matches.map(() => stack());

  async function showNotes() {
    const codes = new Set(matches.map((match) => match.station));
    const annotations = await readAnnotations(searched.id, [...codes], signal);
    matches.forEach((match, rank) => {
      const overlapping = annotations.filter((annotation) => isAbout(annotation, match));
      const paragraphs = overlapping.map((annotation) => h("p", {}, annotationText(annotation)));
      fill(noteLists[rank], paragraphs);
    });
  }

  function cardOf(match, rank) {
    const { station, from, to } = match;
    const isQuery = searched.id === page.network.id && station === query.station && from === query.from;
    const remark = isQuery ? badge("the query", "info") : inlineHint(`distance ${fixed(match.distance, 3)}`);
    const length = to - from;
    const href = page.href("station", {
      network: searched.id,
      station,
      mark: period(from, to),
      period: period(from - length, to + length),
    });
    const onChange = () => showNotes().catch(page.reload);
    const annotate = () => editAnnotation(page, { network: searched.id, station, from, to }, onChange);
    return h(
      "li",
      { class: "card match" },
      h("h3", {}, `${rank + 1}. ${station}`, remark),
      hint(formatPeriod(from, to, searched.interval)),
      channels.map((name) => comparison(searched.unit, query, match, name)),
      noteLists[rank],
      h("div", { class: "row not-in-figure" }, link("Open", href, { class: "button" }), button("Annotate", annotate)),
    );
  }

  await showNotes();
  return h("ol", { class: "matches" }, matches.map(cardOf));
}

/** Returns the query or a match with `from` and `to` as instants, and its `series`. */
async function withSeries(stretch, network, queryChannels, signal) {
  const from = instant(stretch.start);
  const to = instant(stretch.end);
  const channels = queryChannels.filter((name) => network.channels.includes(name));
  const options = { span: [from, to], channels, mostEpochs: MOST_POINTS };
  const [series] = await readSeries(network, [stretch.station], options, signal);
  return { ...stretch, from, to, series };
}

function isAbout(annotation, match) {
  return annotation.station === match.station && annotation.from <= match.to && annotation.to >= match.from;
}

/** Draws one channel of a match, with the query behind it at the same scale. */
function comparison(unit, query, match, name) {
  const queryLine = { ...levelledLine(query, name, query.ignored), colour: FAINT };
  const matchLine = { ...levelledLine(match, name, query.ignored), colour: BLUE };
  const [low, high] = extent([...queryLine.y, ...matchLine.y]);
  const scale = low < high ? `, ${unit.format(high - low)} ${unit.name} top to bottom` : "";
  return h("div", {}, inlineHint(name, scale), sparkline([queryLine, matchLine], `${name}, beside the query`));
}

/** Returns one channel as a sparkline's {x, y}, less what the search ignored: its level, and perhaps its trend. */
function levelledLine({ series, from, to }, name, ignored) {
  const values = series?.columns[series.channels.indexOf(name)] ?? [];
  const points = [];
  values.forEach((y, index) => {
    if (y !== null) points.push({ x: (series.time[index] - from) / (to - from), y });
  });
  const baselineAt = baselineOf(points, ignored);
  const line = { x: [], y: [] };
  points.forEach(({ x, y }, index) => {
    // A line across a gap would look like a slow signal.
    const followsGap = index > 0 && (x - points[index - 1].x) * (to - from) > series.gap + 1;
    if (followsGap) {
      line.x.push(x);
      line.y.push(null);
    }
    line.x.push(x);
    line.y.push(y - baselineAt(x));
  });
  return line;
}

/** Returns the function of x that the search took out: nothing, the mean, or the straight line that fits best. */
function baselineOf(points, ignored) {
  if (ignored === "none") return () => 0;
  const mean = (termOf) => points.reduce((sum, point) => sum + termOf(point), 0) / points.length;
  const meanY = mean(({ y }) => y);
  if (ignored !== "trend") return () => meanY;
  const meanX = mean(({ x }) => x);
  const variance = mean(({ x }) => (x - meanX) ** 2);
  const slope = variance > 0 ? mean(({ x, y }) => (x - meanX) * (y - meanY)) / variance : 0;
  return (x) => meanY + slope * (x - meanX);
}
