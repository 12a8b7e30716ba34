// The line that says what a chart's dots and lines are.

import { h } from "../widgets/dom.js";

/** Makes a key. Each entry is {label, colour, shape}, where the shape is "dot" or "line". False ones are left out. */
export function chartKey(...entries) {
  const items = entries
    .filter(Boolean)
    .map(({ label, colour, shape }) => h("span", {}, h("i", { class: shape, style: { background: colour } }), label));
  return h("div", { class: "chart-key" }, items);
}
