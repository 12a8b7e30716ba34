// Stations in the colours of their ESOM clusters. Those go round the whole colour wheel, so size and shape tell too.

import { stringLine } from "../charts/sparkline.js";
import { h } from "../core/dom.js";
import { compute } from "../core/jobs.js";
import { countBelow } from "../core/numbers.js";
import { GREY, INK } from "../core/palette.js";
import { instant, period, SECOND } from "../core/time.js";
import { hint } from "../core/widgets.js";
import { spanAround } from "../data/states.js";
import { ABSENT, legend, mark } from "../map/marks.js";

const EPOCHS = 400_000; // at a time
const LEAD = 20; // windows: a string, and as long again to learn the noise
const SHAPES = ["triangle", "square", "diamond", "wedge", "circle"];
const MOST_LISTED = 8;

export const clusterMark = (cluster, colour, radius) =>
  mark(cluster ? SHAPES[cluster % SHAPES.length] : "circle", radius, colour, { stroke: cluster ? INK : GREY });

export class ClusterTheme {
  static title = "ESOM cluster";
  needs = { filters: ["cluster"], withLast: true };
  /** The map after the last step. */
  topology = { nodes: [], edges: [] };
  #steps = [];
  #times = [];

  /** With `stopsAtTime` nothing later is clustered, so that the topology is that of the time. */
  constructor(page, isLive, { stopsAtTime = false } = {}) {
    Object.assign(this, {
      network: page.network,
      isLive,
      stopsAtTime,
      window: Math.max(5 * page.network.interval, 5 * SECOND),
    });
  }

  async load(time, task) {
    if (this.isLive) return [time, time];
    const span = spanAround(this.network, time, EPOCHS, 2 * LEAD * this.window);
    const datetime = period(span[0] - LEAD * this.window, this.stopsAtTime ? time : span[1]);
    this.#take(await compute("cluster", { series: { network: this.network.id, datetime } }, task));
    return span;
  }

  #take({ steps, nodes, edges }) {
    this.topology = { nodes, edges };
    this.#times = steps.map((step) => instant(step.time));
    this.#steps = steps.map((step) => new Map(step.stations.map((one) => [one.station, one])));
  }

  receive(data, hear) {
    this.#take({ ...data, steps: data.steps.slice(-1) });
    for (const code of this.#steps[0].keys()) hear(code, this.#times[0]);
  }

  /** By station. */
  stepAt(time) {
    const at = this.isLive ? 0 : countBelow(this.#times, time + 0.5) - 1;
    return (this.isLive || time - this.#times[at] < 2 * this.window ? this.#steps[at] : null) ?? new Map();
  }

  look(code, time) {
    const own = this.stepAt(time).get(code);
    if (!own) return { mark: ABSENT, text: () => "No string" };
    const text = () =>
      own.cluster
        ? h("span", { class: "string" }, `Cluster ${own.cluster}, ${own.channel}`, stringLine(own.symbols, INK))
        : "At rest, or nearly";
    const sign = clusterMark(own.cluster, own.color, 4 + Math.round(8 * own.saturation) / 2);
    return { mark: sign, text, weight: own.cluster && own.saturation, own };
  }

  legend(looks) {
    const members = new Map();
    for (const { own } of looks.filter((one) => one.own)) {
      const cluster = members.get(own.cluster) ?? members.set(own.cluster, { own, size: 0 }).get(own.cluster);
      cluster.size++;
      if (own.saturation > cluster.own.saturation) cluster.own = own;
    }
    const entries = [...members.values()].sort((one, other) => other.size - one.size).slice(0, MOST_LISTED);
    const entry = ({ own, size }) => {
      if (!own.cluster) return [clusterMark(0, "#ffffff", 4), "At rest, or nearly", size];
      const name = h("span", { class: "string" }, `Cluster ${own.cluster}`, stringLine(own.symbols, INK));
      return [clusterMark(own.cluster, own.color, 7), name, size];
    };
    const absent = looks.filter((one) => !one.own).length;
    return [
      legend([...entries.map(entry), [ABSENT, "Too little data for a string", absent]]),
      members.size > MOST_LISTED && hint(`And ${members.size - MOST_LISTED} smaller clusters.`),
    ];
  }
}
