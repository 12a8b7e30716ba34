// Okabe and Ito's colours, then Tol's: readers with any colour blindness can tell them apart.

export const BLUE = "#0072b2";
export const ORANGE = "#e69f00";
export const GREEN = "#009e73";
export const SKY = "#56b4e9";
export const VERMILION = "#d55e00";
export const RED = "#d7191c";
export const INK = "#14283c";
export const GREY = "#75828f";
export const FAINT = "#c3cad1";

// In the order of the server's own plots.
const STATES = [BLUE, ORANGE, GREEN, "#cc79a7", SKY, VERMILION, "#332288", "#999933", "#882255", "#555555"];

export const stateColour = (state) => (state === null ? GREY : STATES[state % STATES.length]);
