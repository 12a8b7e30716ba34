// Horizontal vectors at stations, with their 95% ellipses.

import { h, svg } from "../core/dom.js";
import { quantile, roundBelow, short } from "../core/numbers.js";
import { INK } from "../core/palette.js";

const NINETY_FIVE = 2.448; // deviations, in two dimensions
const [LONGEST, USUAL] = innerWidth < 700 ? [80, 45] : [130, 70]; // pixels

/** From rows with a place, `channels`, `sigma` and a vector in `field`, in metres. `unit` is a thousandth of that. */
export function arrowsOf(rows, field, unit) {
  const arrows = rows.flatMap((row) => {
    const pair = (vector) => ["east", "north"].map((name) => vector?.[row.channels.indexOf(name)] ?? null);
    const [east, north] = pair(row[field]);
    const isKnown = east !== null && north !== null && typeof row.longitude === "number";
    return isKnown ? [{ ...row, east, north, sigmas: pair(row.sigma) }] : [];
  });
  const lengths = arrows.map(({ east, north }) => Math.hypot(east, north));
  const scale = Math.min(
    USUAL / quantile(lengths, 0.9),
    LONGEST / quantile(lengths, 0.99 + 0.01 * (lengths.length < 100)),
  );
  return Number.isFinite(scale) ? { arrows, scale, unit } : null;
}

export function paintArrows(context, screen, { arrows, scale }) {
  Object.assign(context, { fillStyle: INK, lineCap: "round" });
  for (const arrow of arrows) {
    const [[left, top], length] = [screen.at(arrow), Math.hypot(arrow.east, arrow.north) * scale];
    if (length < 2 || Math.max(-left, left - screen.width, -top, top - screen.height) > length) continue;
    const [wide, high] = arrow.sigmas.map((sigma) => sigma * NINETY_FIVE * scale);
    if (Math.min(wide, high) > 1.5 && arrows.length <= 300) {
      Object.assign(context, { strokeStyle: "#14283c55", lineWidth: 1 });
      context.beginPath();
      context.ellipse(left + arrow.east * scale, top - arrow.north * scale, wide, high, 0, 0, 2 * Math.PI);
      context.stroke();
    }
    const head = Math.min(8, length * 0.6);
    context.save();
    context.translate(left, top);
    context.rotate(Math.atan2(-arrow.north, arrow.east));
    context.beginPath();
    context.rect(0, -0.7, length - head, 1.4);
    context.moveTo(length, 0);
    context.lineTo(length - head, head * 0.4);
    context.lineTo(length - head, -head * 0.4);
    context.fill();
    context.restore();
  }
}

export function arrowKey({ scale, unit }, text) {
  const size = roundBelow(USUAL / scale);
  const length = size * scale;
  const outline = svg("path", { d: `M0 7.3H${length - 8}V4.8L${length} 8L${length - 8} 11.2V8.7H0Z`, fill: INK });
  const picture = svg("svg", { width: length, height: 16, "aria-hidden": "true" }, outline);
  return h("p", { class: "arrow-key" }, picture, h("span", {}, `${short(size * 1000)} ${unit}`, text));
}
