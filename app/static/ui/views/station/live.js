// Strip charts of a station's latest epochs, and of their 3-D range.

import { chart, horizontalLine } from "../../charts/chart.js";
import { inUnits, Panels, zerosOf } from "../../charts/panels.js";
import { Viewport } from "../../charts/viewport.js";
import { fill, h } from "../../core/dom.js";
import { extent } from "../../core/numbers.js";
import { BLUE, RED } from "../../core/palette.js";
import { Slot } from "../../core/slot.js";
import { formatDuration, instant, iso } from "../../core/time.js";
import { oncePerFrame } from "../../core/timing.js";
import { card, choice, hint, labelled, row, toggle } from "../../core/widgets.js";
import { followNetwork } from "../../data/live.js";
import { append, dropBefore, emptySeries, gapOf, rangeAt, rangeSettings, readSeries } from "../../data/series.js";
import { readStationStates, relabel } from "../../data/states.js";
import { rangeControls } from "../../themes/range.js";
import { LiveBar } from "../map/time-bar.js";
import { changesTable } from "./changes.js";
import { stationHeading } from "./heading.js";

const LENGTHS = [60, 300, 900, 3600]; // epochs
const MOST_CHANGES = 50;

function rangeChart(view, { unit }, { window, threshold }, source, signal) {
  let [time, ranges] = [[], []];
  const limit = threshold * unit.factor;
  const data = () => {
    time = [...source.time];
    ranges = time.map((when) => rangeAt(source, when, window)).map((range) => range && range * unit.factor);
    return [time, ranges, ranges.map((range) => (range > limit ? range : null))];
  };
  return chart(
    view,
    {
      title: unit.after(`3-D range over ${formatDuration(window)}`),
      height: 100,
      isStill: true,
      data,
      series: [
        { stroke: BLUE, fill: `${BLUE}22` },
        { stroke: RED, fill: `${RED}55`, width: 2 },
      ],
      range: () => [0, 1.15 * Math.max(extent(ranges)[1], limit)],
      draw: (canvas) => horizontalLine(canvas, limit, RED, "threshold"),
    },
    signal,
  );
}

export function mountLive(page, station) {
  const [{ network, parameters, signal }, { station: code, channels }] = [page, station];
  const epochs = LENGTHS.find((one) => String(one) === parameters.epochs) ?? LENGTHS[1];
  const [length, settings] = [epochs * network.interval, rangeSettings(network, parameters)];
  const isDenoised = network.isFast && Boolean(parameters.denoise);
  const [raw, clean] = [0, 1].map(() => emptySeries(code, channels, gapOf(network)));
  const view = new Viewport(station.end - length, station.end, network.interval);
  const panels = new Panels(view, network, channels, { height: 110, hasTimes: false, isStill: true }, signal);
  const [changes, loading, bar] = [
    h("div"),
    new Slot(signal),
    new LiveBar(page, (time) => ({ period: `${iso(time - length)}/${iso(time)}` })),
  ];
  let [runs, zeros, early] = [null, null, []];

  const draw = oncePerFrame(signal, () => {
    const end = raw.time.at(-1) ?? station.end;
    for (const series of [raw, clean]) dropBefore(series, end - length - settings.window);
    zeros ??= raw.time.length ? zerosOf(raw, network) : null;
    const [shown, cleaned] = [raw, clean].map((series) => inUnits(series, network, (at) => zeros[at]));
    panels.show({ runs, series: isDenoised ? cleaned : shown, behind: isDenoised ? shown : null });
    view.bound(end - length, end);
    bar.show(end);
  });
  const listChanges = () =>
    fill(changes, runs.changes.length ? changesTable(page, runs.channels, runs.changes) : hint("None so far."));
  const receive = (data, filter) => {
    if (early) return void early.push([data, filter]);
    for (const entry of data.series ?? []) append(filter === "denoise" ? clean : raw, entry);
    for (const labels of data.segmentations ?? []) {
      relabel(runs, labels, view.from);
      const news = [...labels.changes, ...(labels.departures ?? [])].filter(
        (one) => !runs.changed.includes(instant(one.time)),
      );
      if (!news.length) continue;
      runs.changes = [...runs.changes, ...news].slice(-MOST_CHANGES);
      [runs.changed, runs.channels] = [runs.changes.map((change) => instant(change.time)), labels.channels];
      listChanges();
    }
    draw();
  };
  const filters = ["evaluate", ...(isDenoised ? ["denoise"] : [])];
  const advice = followNetwork(
    page,
    { filters, positions: true, stations: code, receive, missed: page.reload },
    signal,
  );
  loading.load("Loading the latest epochs", async (task) => {
    // Up to whatever has been stored since the station was looked up.
    const span = [station.end - length - settings.window, station.end + length];
    const [[series], found] = await Promise.all([
      readSeries(network, [code], { span, channels }, task.signal),
      readStationStates(network, code, span, task.signal),
    ]);
    Object.assign(raw, series);
    runs = found;
    const waiting = early ?? [];
    early = null;
    for (const message of waiting) receive(...message);
    listChanges();
    draw();
  });

  const lengths = choice(
    LENGTHS.map((one) => [one, formatDuration(one * network.interval)]),
    epochs,
    (chosen) => page.change({ epochs: chosen }),
  );
  const ranges = rangeChart(view, network, settings, raw, signal);
  const denoise = network.isFast && toggle("Denoise", isDenoised, (isOn) => page.change({ denoise: isOn && 1 }));
  page.show(
    h(
      "div",
      { class: "sheet" },
      stationHeading(page, station, denoise, bar.element),
      card(
        null,
        row(labelled("The last", lengths), rangeControls(page, settings)),
        loading.element,
        panels.element,
        ranges.element,
        advice,
      ),
      card("Changes", changes),
    ),
  );
}
