// The period and the method by which velocities are measured, for the overlays of velocities and of strain.

import { DAY, parsePeriod, period, YEAR } from "../../../core/time.js";
import { button, choice, labelled } from "../../../widgets/controls.js";
import { noData } from "../../../widgets/data-states.js";
import { row, stack } from "../../../widgets/layout.js";
import { timeField } from "../../../widgets/time-field.js";

const METHODS = [
  ["trajectory", "Trajectory, with steps and decays"],
  ["midas", "MIDAS, which is quicker"],
];
const MOST_STATIONS_FOR_TRAJECTORIES = 200; // by default; each takes a fraction of a second

export class RateSettings {
  constructor(page, update) {
    this.page = page;
    this.update = update;
    this.fromField = timeField("From", DAY, (from) => this.#setSpan([from, this.span[1]]), 0);
    this.toField = timeField("To", DAY, (to) => this.#setSpan([this.span[0], to]), DAY - 1);
    const methodChoice = choice(METHODS, this.method, (method) => {
      page.remember({ method });
      update();
    });
    this.element = stack(
      row(labelled("From", this.fromField.element), labelled("To", this.toField.element)),
      labelled("Rates by", methodChoice),
    );
    this.#showSpan();
  }

  get span() {
    const { network, parameters } = this.page;
    const [from, to] = parsePeriod(parameters.over) ?? [network.start, network.end];
    return [Math.max(from, network.start), Math.min(to, network.end)];
  }

  get method() {
    const { network, parameters } = this.page;
    if (METHODS.some(([method]) => method === parameters.method)) return parameters.method;
    return network.stations > MOST_STATIONS_FOR_TRAJECTORIES ? "midas" : "trajectory";
  }

  /** The inputs of `velocities` or `strain`. */
  get inputs() {
    const { network, parameters } = this.page;
    const datetime = parameters.over && period(...this.span);
    return { series: { network: network.id, datetime: datetime || undefined }, method: this.method };
  }

  /** Says that the period is too short for rates, if it is. */
  shortPeriodNotice() {
    const [from, to] = this.span;
    if (to - from >= YEAR) return null;
    const { start, end } = this.page.network;
    if (end - start < YEAR) {
      const showOffsets = button("Show offsets", () => this.page.change({ arrows: "offset" }));
      return noData("Rates need more than a year of epochs, and this network has less.", showOffsets);
    }
    return noData(
      "Rates need more than a year of epochs.",
      button("Use the whole record", () => this.#setSpan(null)),
    );
  }

  #setSpan(span) {
    this.page.remember({ over: span && period(Math.min(...span), Math.max(...span)) });
    this.#showSpan();
    this.update();
  }

  #showSpan() {
    const [from, to] = this.span;
    this.fromField.show(from);
    this.toField.show(to);
  }
}
