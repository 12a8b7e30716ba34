// The overlay of the stations' velocities, against whatever is held fixed.

import { BLUE, GREY, ORANGE } from "../../../core/palette.js";
import { arrowKey, arrowsOf } from "../../../map/arrows.js";
import { legend } from "../../../map/legend.js";
import { makeMark, NO_DATA_MARK } from "../../../map/marks.js";
import { caveats } from "../../../widgets/notices.js";
import { FixedFrame } from "./fixed-frame.js";
import { LatestResult } from "./latest-result.js";
import { RateSettings } from "./rate-settings.js";
import { ellipseSwitch, noArrows, vectorTable, vectorTexts, wantsEllipses } from "./vectors.js";

const STABLE = { mark: makeMark("square", 6, BLUE), text: "Held fixed" };
const STEADY = { mark: makeMark("circle", 3.5, GREY), text: "Steady rate" };
const UNSTEADY = { mark: makeMark("triangle", 5, ORANGE), text: "No steady rate" };
const UNMEASURED = { mark: NO_DATA_MARK, text: "Too few data" };

export class Velocities {
  static title = "Velocities";
  static working = "Working out velocities";
  #latest = new LatestResult();

  constructor(page, stations, update) {
    this.page = page;
    this.stations = stations;
    this.rates = new RateSettings(page, update);
    this.frame = new FixedFrame(page, update);
    this.controls = [this.frame.element, this.rates.element, ellipseSwitch(page, update)];
  }

  keyAt() {
    const { fixed, stable } = this.page.parameters;
    return JSON.stringify([this.rates.inputs, fixed, stable, wantsEllipses(this.page)]);
  }

  async load(_, task) {
    const { page, rates, frame } = this;
    const tooShort = rates.shortPeriodNotice();
    if (tooShort) return { key: tooShort };
    const result = await this.#latest.of("velocities", { ...rates.inputs, frame: frame.input }, task);
    const arrows = arrowsOf(result.stations, "velocity", "mm/yr");
    if (!arrows) return { key: [noArrows(page), caveats(result)] };
    arrows.hasEllipses = wantsEllipses(page);

    const classOf = this.#classes(result);
    const counted = [STABLE, STEADY, UNSTEADY, UNMEASURED].map((entry) => ({
      ...entry,
      count: this.stations.filter(({ station }) => classOf(station) === entry).length,
    }));
    const velocityText = vectorTexts(result.stations, "velocity", "mm/yr");
    return {
      key: [arrowKey(arrows), legend(counted.filter(({ count }) => count)), frame.remarksOn(result), caveats(result)],
      caption: { subject: "Velocities", period: rates.span, frame: frame.nameOf(result), units: "mm/yr" },
      table: vectorTable(result.stations, ["velocity", "sigma"], "m_per_year"),
      contentAt: () => ({ arrows, actionsOf: (code) => frame.stationButton(code) }),
      lookOf: (code) => ({ mark: classOf(code).mark, text: () => velocityText(code) ?? UNMEASURED.text }),
    };
  }

  /** Returns the function that gives a station's entry of the legend. */
  #classes(result) {
    const classes = new Map(result.stations.map(({ station, steady }) => [station, steady ? STEADY : UNSTEADY]));
    for (const code of result.pole_fit?.stations ?? this.frame.stable) classes.set(code, STABLE);
    return (code) => classes.get(code) ?? UNMEASURED;
  }
}
