// A chart too small for axes.

import { svg } from "../core/dom.js";
import { extent } from "../core/numbers.js";
import { padded } from "./chart.js";

/** Each line is {x, y, colour}, with x from 0 to 1. A null breaks it. */
export function sparkline(lines, label, range = padded(extent(lines.flatMap((line) => line.y)))) {
  const [low, high] = range;
  const outline = ({ x, y }) =>
    y.map((value, at) => {
      if (value === null) return "";
      const point = `${(1000 * x[at]).toFixed(1)} ${((100 * (high - value)) / (high - low)).toFixed(1)}`;
      return (y[at - 1] ?? null) === null ? `M${point}h0` : `L${point}`;
    });
  return svg(
    "svg",
    { class: "sparkline", viewBox: "0 0 1000 100", preserveAspectRatio: "none", role: "img", "aria-label": label },
    lines.map((line) => svg("path", { d: outline(line).join(""), stroke: line.colour })),
  );
}

/** The motion that a cluster's string spells: each symbol is a trend. */
export function stringLine(symbols, colour) {
  const y = [0];
  for (const symbol of symbols) y.push(y.at(-1) + symbol);
  const reach = Math.max(4, ...y.map(Math.abs)) * 1.1;
  return sparkline([{ x: y.map((_, at) => at / symbols.length), y, colour }], symbols.join(" "), [-reach, reach]);
}
