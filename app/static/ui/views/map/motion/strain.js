// The overlay of strain rates.

import { significant, withSigma } from "../../../core/formatting.js";
import { quantile } from "../../../core/numbers.js";
import { GREY } from "../../../core/palette.js";
import { ColourScale, DIVERGING, RISING } from "../../../map/colour-scale.js";
import { legend } from "../../../map/legend.js";
import { makeMark, NO_DATA_MARK } from "../../../map/marks.js";
import { axesKey, StrainField } from "../../../map/strain-field.js";
import { button, choice, labelled } from "../../../widgets/controls.js";
import { noChange, noData } from "../../../widgets/data-states.js";
import { h } from "../../../widgets/dom.js";
import { hint } from "../../../widgets/layout.js";
import { caveats } from "../../../widgets/notices.js";
import { LatestResult } from "./latest-result.js";
import { RateSettings } from "./rate-settings.js";

const NANO = 1e9;
const UNIT = "nanostrain/yr";
const QUANTITIES = new Map([
  ["max_shear", "Greatest shear"],
  ["dilatation", "Dilatation"],
]);
const USED = { mark: makeMark("circle", 3, GREY), text: "Station that was used" };
const UNUSED = { mark: NO_DATA_MARK, text: "Left out" };

export class Strain {
  static title = "Strain rates";
  static working = "Working out strain rates";
  #latest = new LatestResult();

  constructor(page, _, update) {
    this.page = page;
    this.rates = new RateSettings(page, update);
    const quantityChoice = choice([...QUANTITIES], this.#quantity, (strain) => {
      page.remember({ strain });
      update();
    });
    this.controls = [labelled("Colour by", quantityChoice), this.rates.element];
  }

  get #quantity() {
    const { strain } = this.page.parameters;
    return QUANTITIES.has(strain) ? strain : "max_shear";
  }

  keyAt() {
    return JSON.stringify([this.rates.inputs, this.#quantity]);
  }

  async load(_, task) {
    const { page, rates } = this;
    const tooShort = rates.shortPeriodNotice();
    if (tooShort) return { key: tooShort };
    const result = await this.#latest.of("strain", rates.inputs, task);
    const { cells } = result;
    if (!cells.length) {
      const showVelocities = button("Show velocities", () => page.change({ arrows: "velocity" }));
      return { key: [noData("No cell has stations all around it.", showVelocities), caveats(result)] };
    }

    const quantity = this.#quantity;
    const scale = scaleOf(cells, quantity);
    const field = new StrainField(result, (cell) => scale.colourOf(cell[quantity]), cellText);
    const used = new Set(result.stations);
    const lookOf = (code) => {
      const { mark, text } = used.has(code) ? USED : UNUSED;
      return { mark, text: () => text };
    };
    const headings = Object.keys(cells[0]);
    const name = QUANTITIES.get(quantity);
    return {
      key: [
        scale.key(`${name}, ${UNIT}`, (rate) => significant(NANO * rate, 2)),
        field.longestRate ? axesKey(`${significant(NANO * field.longestRate, 2)} ${UNIT}`) : noSureCell(),
        hint("Pale cells do not differ from zero, at 95%. Extension is positive."),
        legend([USED, UNUSED]),
        caveats(result),
      ],
      caption: {
        subject: "Strain rates",
        period: rates.span,
        frame: result.reference_frame ?? "not stated",
        units: UNIT,
      },
      table: { headings, rows: cells.map((cell) => headings.map((heading) => cell[heading])) },
      contentAt: () => ({ ground: field }),
      lookOf,
    };
  }
}

const noSureCell = () => noChange("No cell's strain rate differs from zero. A longer period may show one.");

/** Makes a scale that a few extreme cells do not stretch. */
function scaleOf(cells, quantity) {
  const sizes = cells.map((cell) => Math.abs(cell[quantity]));
  const high = Number(quantile(sizes, 0.98).toPrecision(2));
  return quantity === "dilatation" ? new ColourScale(DIVERGING, -high, high) : new ColourScale(RISING, 0, high);
}

function cellText(cell) {
  const lines = [...QUANTITIES].map(
    ([quantity, name]) => `${name} ${withSigma(NANO * cell[quantity], NANO * cell[`${quantity}_sigma`], 0)} ${UNIT}`,
  );
  lines.push(`Averaged over ${significant(cell.smoothing_km, 2)} km`);
  return lines.map((line) => h("div", {}, line));
}
