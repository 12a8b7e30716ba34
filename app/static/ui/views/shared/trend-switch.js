// The choice that takes a station's rate, seasons and decays out of its chart, so that its changes stand out.

import { compute } from "../../api/jobs.js";
import { hasRole } from "../../api/token.js";
import { smoothPartsOf } from "../../data/trajectories.js";
import { rateAlone } from "../../data/trends.js";
import { choice } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { Slot } from "../../widgets/slot.js";

// By the value of the parameter `detrend`
const REMOVALS = new Map([
  ["0", { label: "nothing", text: null, partsOf: () => null }],
  ["rate", { label: "the rate", text: "less the rate", partsOf: rateAlone }],
  ["1", { label: "rate, seasons and decays", text: "less rate, seasons and decays", partsOf: (parts) => parts }],
]);

/** Returns what the address asks to remove, as {value, text, partsOf}. By default plate motion must not hide steps. */
export function askedRemoval(page, fallback = "rate") {
  const value = REMOVALS.has(page.parameters.detrend) ? page.parameters.detrend : fallback;
  return { value, ...REMOVALS.get(value) };
}

/** Makes the label with the choice, which is its last child. It keeps the choice in the address. */
export function removalChoice(page, onChange) {
  const options = [...REMOVALS].map(([value, { label }]) => [value, label]);
  const select = choice(options, askedRemoval(page).value, (detrend) => {
    page.remember({ detrend });
    onChange();
  });
  return h("label", { class: "toggle" }, "Remove", select);
}

/** Returns the smooth motion of a fit as {parts, channels}. */
export const motionOfFit = (fit) => ({ parts: smoothPartsOf(fit), channels: fit.channels });

/** Returns the smooth motion of a model as {parts, channels}, or null if it knows none. */
export const motionOfModel = (model, station) =>
  model?.preprocessing ? { parts: model.preprocessing, channels: model.channels ?? station.channels } : null;

/** Has the `control`, and the `element` that shows progress. The motion is a fit's, or else a model's, or a line's. */
export class TrendSwitch {
  /** Says what the chart is drawn less, or is null. */
  text = null;
  #motions = { fit: null, model: null, line: null };
  #slot;

  constructor(page, station, chart) {
    this.page = page;
    this.station = station;
    this.chart = chart;
    this.#slot = new Slot(page.signal);
    this.element = this.#slot.element;
    this.control = removalChoice(page, () => this.#apply({ mayAskForToken: true }));
  }

  /** Takes the station's model, or null. */
  setModel(model) {
    this.#motions.model = motionOfModel(model, this.station);
    this.#apply();
  }

  /** Takes the station's trajectory, or null. */
  setFit(fit) {
    this.#motions.fit = fit && motionOfFit(fit);
    this.#apply();
  }

  #apply({ mayAskForToken } = {}) {
    const { fit, model, line } = this.#motions;
    const motion = fit ?? model ?? line;
    const asked = askedRemoval(this.page, motion ? "rate" : "0");
    const needsLine = !motion && asked.value !== "0" && (mayAskForToken || hasRole("compute"));
    this.control.lastChild.value = motion || needsLine ? asked.value : "0";
    this.text = motion && asked.text;
    this.chart.removeTrend(motion && asked.partsOf(motion.parts), motion?.channels);
    if (needsLine) this.#slot.load("Fitting the trend", (task) => this.#fitLine(task));
    else this.#slot.show();
  }

  async #fitLine(task) {
    const inputs = { series: { network: this.page.network.id, stations: [this.station.station] } };
    const { trends, series } = await compute("detrend", inputs, task);
    this.#motions.line = { parts: { trend: trends[0].trend }, channels: series[0].channels };
    this.#apply();
  }
}
