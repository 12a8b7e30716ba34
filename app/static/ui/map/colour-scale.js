// Colours for numbers on the map, and the bar that explains them.

import { clamp } from "../core/numbers.js";
import { partsOf } from "../core/palette.js";
import { h } from "../widgets/dom.js";

// Each can be read with any colour blindness. The first two are ColorBrewer's, and the last is matplotlib's viridis.
export const RISING = ["#ffffd4", "#fed98e", "#fe9929", "#d95f0e", "#993404"];
export const DIVERGING = ["#2166ac", "#92c5de", "#f7f7f7", "#f4a582", "#b2182b"];
export const EARLY_TO_LATE = ["#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"];

const STEPS = 32; // few enough for each to have its own mark

/** Spreads some colours evenly from `low` to `high`. Values beyond those get the first or the last colour. */
export class ColourScale {
  constructor(colours, low, high) {
    this.colours = colours;
    this.low = low;
    this.high = high;
    this.steps = Array.from({ length: STEPS + 1 }, (_, step) => mixed(colours, step / STEPS));
  }

  colourOf(value) {
    const share = this.high > this.low ? (value - this.low) / (this.high - this.low) : 0;
    return this.steps[Math.round(STEPS * clamp(share, 0, 1))];
  }

  /** Makes the bar. `format(value)` writes the values at its ends. */
  key(title, format) {
    const bar = h("div", { style: { background: `linear-gradient(to right, ${this.colours.join(", ")})` } });
    const ends = h("p", {}, h("span", {}, format(this.low)), h("span", {}, format(this.high)));
    return h("figure", { class: "colour-key" }, h("figcaption", {}, title), bar, ends);
  }
}

function mixed(colours, share) {
  const position = share * (colours.length - 1);
  const index = Math.min(Math.floor(position), colours.length - 2);
  const from = partsOf(colours[index]);
  const to = partsOf(colours[index + 1]);
  const parts = from.map((part, place) => Math.round(part + (position - index) * (to[place] - part)));
  return `rgb(${parts.join(" ")})`;
}
