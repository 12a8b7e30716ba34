// The power spectrum of one channel beside that of its noise model, on logarithmic axes.

import { extent } from "../core/numbers.js";
import { BLUE, GREY, INK, RED } from "../core/palette.js";
import { svg } from "../widgets/dom.js";

// In the units of the picture
const WIDTH = 380;
const HEIGHT = 230;
const PLOT = { left: 46, right: 372, top: 22, bottom: 192 };
const MOST_TICKS = 7;
const CYCLES = [
  { frequency: 1, label: "annual", anchor: "end" },
  { frequency: 2, label: "semi-annual", anchor: "start" },
];
const SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹";

/** Draws `power` and `model` against `frequency`, which is in cycles a year. Null is a missing value. */
export function spectrumChart(title, { frequency, power, model }) {
  const x = logScale(frequency, PLOT.left, PLOT.right);
  const y = logScale([...power, ...model], PLOT.bottom, PLOT.top);

  function curve(values, stroke, width) {
    const points = values.map((value, band) => value > 0 && `${x.at(frequency[band])},${y.at(value)}`);
    return svg("polyline", { points: points.filter(Boolean).join(" "), fill: "none", stroke, "stroke-width": width });
  }

  const frequencyTicks = x.decades.map((decade) => [
    uprightLine(x.at(10 ** decade), { stroke: "#e8ecef" }),
    text(decadeText(decade), x.at(10 ** decade), PLOT.bottom + 15, "middle"),
  ]);
  const powerTicks = y.decades.map((decade) => {
    const top = y.at(10 ** decade);
    return [
      svg("line", { x1: PLOT.left, x2: PLOT.right, y1: top, y2: top, stroke: "#e8ecef" }),
      text(decadeText(decade), PLOT.left - 5, top + 4, "end"),
    ];
  });
  const cycles = CYCLES.filter((cycle) => cycle.frequency >= frequency[0]).map((cycle) => {
    const left = x.at(cycle.frequency);
    return [
      uprightLine(left, { stroke: GREY, "stroke-dasharray": "3 3" }),
      text(cycle.label, left + (cycle.anchor === "end" ? -3 : 3), PLOT.bottom - 5, cycle.anchor),
    ];
  });
  return svg(
    "svg",
    { class: "spectrum", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `Spectrum of ${title}` },
    svg("text", { x: PLOT.left, y: 13, fill: INK, "font-size": 12, "font-weight": 600 }, title),
    frequencyTicks,
    powerTicks,
    cycles,
    curve(power, BLUE, 1.2),
    curve(model, RED, 1.8),
    text("cycles a year", (PLOT.left + PLOT.right) / 2, HEIGHT - 5, "middle"),
  );
}

/** Returns `at(value)`, which lies between two places, and the `decades` that get a tick. */
function logScale(values, start, end) {
  const [lowest, highest] = extent(values.filter((value) => value > 0).map(Math.log10));
  const isEmpty = lowest > highest;
  const [low, high] = isEmpty ? [-1, 1] : [lowest - 0.15, highest + 0.15];
  const stride = Math.ceil((high - low) / MOST_TICKS);
  const decades = [];
  for (let decade = Math.ceil(low); decade <= high; decade += stride) decades.push(decade);
  return { decades, at: (value) => start + ((Math.log10(value) - low) / (high - low)) * (end - start) };
}

function decadeText(decade) {
  if (Math.abs(decade) <= 3) return (10 ** decade).toFixed(Math.max(-decade, 0));
  const digits = [...String(Math.abs(decade))].map((digit) => SUPERSCRIPTS[digit]);
  return `10${decade < 0 ? "⁻" : ""}${digits.join("")}`;
}

const uprightLine = (x, look) => svg("line", { x1: x, x2: x, y1: PLOT.top, y2: PLOT.bottom, ...look });

const text = (content, x, y, anchor) =>
  svg("text", { x, y, "text-anchor": anchor, fill: "#4a5866", "font-size": 11 }, content);
