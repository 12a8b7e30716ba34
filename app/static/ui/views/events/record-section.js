// The traces of an event's stations, the nearest at the top.

import { chart, verticalLine } from "../../charts/chart.js";
import { paintLine, rowsIn } from "../../charts/traces.js";
import { Viewport } from "../../charts/viewport.js";
import { get } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { path } from "../../core/http.js";
import { countBelow, extent, fixed, quantile } from "../../core/numbers.js";
import { BLUE, GREY, INK, VERMILION } from "../../core/palette.js";
import { instant } from "../../core/time.js";
import { choice, hint, labelled, row, toggle } from "../../core/widgets.js";
import { offsetsOf } from "../../data/events.js";
import { fromFeature, gapOf, readSeries } from "../../data/series.js";

const MOST_TRACES = 12;
const AROUND = 60; // epochs
const ROW = 40; // pixels

const kilometres = (from, to) => L.latLng(from.latitude, from.longitude).distanceTo([to.latitude, to.longitude]) / 1000;

/** A detection keeps its own copy of them, which outlives the network's epochs. */
export async function readTraces(network, event, signal) {
  const onsets = new Map(event.stations.map(({ station, onset }) => [station, onset && instant(onset)]));
  const described = (rows, found) =>
    rows.flatMap((one) =>
      found
        .filter((series) => series.station === one.station)
        .map((series) => ({ ...one, series, onset: onsets.get(one.station) })),
    );
  if (event.kept?.length) {
    const { features } = await get(path`collections/events/items/${event.id}/series`, { f: "geojson" }, signal);
    return described(
      event.kept,
      features.map((feature) => fromFeature(feature, network.channels, gapOf(network))),
    );
  }
  const centre = typeof event.earthquake?.longitude === "number" ? event.earthquake : event;
  const distance = (one) =>
    typeof one.longitude === "number" && centre.longitude !== null ? kilometres(centre, one) : null;
  const rows = event.stations.slice(0, MOST_TRACES).map((one) => ({ ...one, distance_km: distance(one) }));
  if (!rows.length) return [];
  const span = [event.time - AROUND * network.interval, event.end + AROUND * network.interval];
  const found = await readSeries(
    network,
    rows.map((one) => one.station),
    { span, most: 4000 },
    signal,
  );
  return described(
    rows.sort((one, other) => (one.distance_km ?? Infinity) - (other.distance_km ?? Infinity) || 0),
    found,
  );
}

/** From its level before the event. */
function centred({ time, channels, columns }, name, origin) {
  const values = columns[channels.indexOf(name)];
  const present = (some) => some.filter((value) => value !== null);
  const level = quantile(present(values.slice(0, countBelow(time, origin))), 0.5) ?? present(values)[0];
  const own = values.map((value) => (value === null ? null : value - level));
  return { values: own, peak: Math.max(...extent(own).filter(Number.isFinite).map(Math.abs), 0) };
}

export class RecordSection {
  #lines = [];

  constructor(page, traces, event, signal) {
    const { network } = page;
    this.network = network;
    const offsets = (name) =>
      offsetsOf(event).map(({ offset, channels }) => Math.abs(offset?.[channels.indexOf(name)] ?? 0));
    const peakOf = (name) =>
      extent(offsets(name))[1] || extent(traces.map(({ series }) => centred(series, name, event.time).peak))[1];
    const horizontal = network.channels
      .filter((name) => name !== "up")
      .sort((one, other) => peakOf(other) - peakOf(one));
    this.channel = [page.parameters.channel, ...horizontal, "up"].find((name) => network.channels.includes(name));
    this.isEach = !page.parameters.common;
    this.view = new Viewport(event.time, event.end, network.interval);
    const label = (tick) => {
      const { station, distance_km: distance } = this.traces[-tick] ?? {};
      return station && `${station.slice(0, 9)}${distance === null ? "" : `\n${fixed(distance, 0)} km`}`;
    };
    const yAxis = {
      size: 66,
      splits: () => this.traces.map((_, at) => -at).reverse(),
      values: (_, ticks) => ticks.map(label),
      lineGap: 1.1,
    };
    const range = () => [0.2 - this.traces.length, this.isEach ? 1 : 1.3];
    this.traces = traces;
    this.chart = chart(
      this.view,
      {
        title: "",
        height: ROW * (Math.max(traces.length, 4) + 1),
        range,
        yAxis,
        right: 54,
        margin: (canvas) => this.#peaks(canvas),
        draw: (canvas) => this.#draw(canvas),
      },
      signal,
    );
    this.chart.element.ariaLabel = "The stations' traces, by distance";
    const change = (changes, parameters) => {
      Object.assign(this, changes);
      page.remember(parameters);
      this.show(this.traces, this.event);
    };
    const channels = choice(network.channels, this.channel, (channel) => change({ channel }, { channel }));
    const scales = toggle("One scale for all", !this.isEach, (isOn) =>
      change({ isEach: !isOn }, { common: isOn && 1 }),
    );
    const about = hint(
      `At the right is each trace's peak${network.unit.name && ` in ${network.unit.name}`}.`,
      event.kind === "earthquake" && " Red ticks are onsets.",
      " Drag to zoom; double-click to see all.",
    );
    this.element = h("div", { class: "stack" }, row(labelled("Channel", channels), scales), this.chart.element, about);
    this.show(traces, event);
  }

  show(traces, event) {
    Object.assign(this, { traces, event });
    this.#lines = traces.map(({ series }) => centred(series, this.channel, event.time));
    const [{ from, to, isWhole }, times] = [
      this.view,
      traces.flatMap(({ series }) => [series.time[0], series.time.at(-1)]),
    ];
    this.view.bound(...extent(times));
    if (!isWhole) this.view.set(from, to);
  }

  #draw(canvas) {
    const [{ context, x, y }, { event, view }] = [canvas, this];
    const moments = [
      [event.time, event.detected_at ? "origin" : "event", "right"],
      ...(event.detected_at ? [[instant(event.detected_at), "alert", "left"]] : []),
    ];
    for (const [time, name, textAlign] of moments) {
      verticalLine(canvas, time, GREY, [4, 3]);
      Object.assign(context, { textAlign, fillStyle: INK });
      context.fillText(name, x(time) + (textAlign === "left" ? 4 : -4), 2);
    }
    const largest = Math.max(...this.#lines.map((line) => line.peak));
    this.traces.forEach(({ series, onset }, at) => {
      const { values, peak } = this.#lines[at];
      const scale = this.isEach ? 0.5 / (peak || 1) : 0.9 / (largest || 1);
      const rows = [...rowsIn(series.time, view.from, view.to), BLUE];
      context.lineWidth = 1.3;
      paintLine({ context, x, y: (value) => y(value * scale - at) }, series.time, values, rows, series.gap);
      context.fillStyle = VERMILION;
      if (onset) context.fillRect(x(onset) - 1, y(-at) - 8, 2, 16);
    });
  }

  #peaks({ context, width, y }) {
    Object.assign(context, { textAlign: "right", textBaseline: "middle" });
    for (const [at, { peak }] of this.#lines.entries())
      context.fillText(this.network.unit.format(peak), width + 52, y(-at));
  }
}
