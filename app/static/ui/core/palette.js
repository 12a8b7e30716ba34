// The colours. They are Okabe and Ito's, then Tol's, which readers with any colour blindness can tell apart.

export const BLUE = "#0072b2";
export const ORANGE = "#e69f00";
export const VERMILION = "#d55e00";
export const RED = "#d7191c";
export const INK = "#14283c";
export const GREY = "#75828f";
export const FAINT = "#c3cad1";

const GREEN = "#009e73";
const PINK = "#cc79a7";
export const SKY = "#56b4e9";
const OLIVE = "#999933";
// In the order of the server's own plots
const STATE_COLOURS = [BLUE, ORANGE, GREEN, PINK, SKY, VERMILION, "#332288", OLIVE, "#882255", "#555555"];
// Each further round of those colours is mixed with this share of white, or if negative, of black.
const ROUND_SHADES = [0, 0.4, -0.35, 0.2, -0.2, 0.55, -0.5];
const SHADED_COLOURS = ROUND_SHADES.flatMap((share) => STATE_COLOURS.map((colour) => shaded(colour, share)));
const LEAST_LIGHT_BRIGHTNESS = 135; // of 255

/** Returns a state's colour. Each of the 64 states that a model may have has its own. */
export const stateColour = (state) => (state === null ? GREY : SHADED_COLOURS[state % SHADED_COLOURS.length]);

/** Returns black or white, whichever can be read on a state's colour. */
export function textColourOn(colour) {
  const [red, green, blue] = partsOf(colour);
  const brightness = 0.299 * red + 0.587 * green + 0.114 * blue; // the luma of ITU-R BT.601
  return brightness >= LEAST_LIGHT_BRIGHTNESS ? "#000" : "#fff";
}

/** Returns the red, green and blue of a colour such as "#0072b2". */
export function partsOf(colour) {
  return [1, 3, 5].map((place) => Number.parseInt(colour.slice(place, place + 2), 16));
}

function shaded(colour, share) {
  const target = share > 0 ? 255 : 0;
  const parts = partsOf(colour).map((part) => Math.round(part + Math.abs(share) * (target - part)));
  return `#${parts.map((part) => part.toString(16).padStart(2, "0")).join("")}`;
}
