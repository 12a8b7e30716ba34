// The signs on the map. Each class has a shape as well as a colour.

import { h, svg } from "../core/dom.js";
import { GREY, INK } from "../core/palette.js";

const STAR = Array.from({ length: 10 }, (_, at) => {
  const [radius, angle] = [at % 2 ? 0.55 : 1.35, (at * Math.PI) / 5];
  return `${(radius * Math.sin(angle)).toFixed(3)} ${(-radius * Math.cos(angle)).toFixed(3)}`;
});
const OUTLINES = {
  circle: "M-1 0A1 1 0 1 0 1 0A1 1 0 1 0 -1 0Z",
  triangle: "M0 -1.3L1.2 .85H-1.2Z",
  diamond: "M0 -1.3L1.3 0L0 1.3L-1.3 0Z",
  square: "M-.9 -.9H.9V.9H-.9Z",
  wedge: "M0 1.3L1.2 -.85H-1.2Z",
  cross: "M-.8 -.8L.8 .8M-.8 .8L.8 -.8",
  star: `M${STAR.join("L")}Z`,
};
const MOST_KEPT = 4000;
const kept = new Map();

/** The same arguments give the same object, which keeps its picture. A higher `rank` is drawn later. */
export function mark(shape, radius, fill, { stroke = "#fff", rank = radius } = {}) {
  const key = `${shape} ${radius} ${fill} ${stroke} ${rank}`;
  if (kept.size > MOST_KEPT) kept.clear();
  if (!kept.has(key)) kept.set(key, { shape, radius, fill, stroke, rank, picture: null });
  return kept.get(key);
}

export const PLAIN = mark("circle", 4, GREY);
export const ABSENT = mark("cross", 4, "none", { stroke: GREY, rank: 0 });

/** About the origin. */
export function paintMark(context, { shape, radius, fill, stroke }, shrink = 1) {
  const outline = new Path2D();
  outline.addPath(new Path2D(OUTLINES[shape]), new DOMMatrix().scale(radius * shrink));
  Object.assign(context, { strokeStyle: stroke, lineWidth: (fill === "none" ? 1.5 : 1) * Math.min(shrink * 1.2, 1) });
  if (fill !== "none") {
    context.fillStyle = fill;
    context.fill(outline);
  }
  context.stroke(outline);
}

/** Copying a picture is several times quicker than drawing the shape. */
export function pictureOf(sign, shrink, ratio) {
  if (sign.picture?.key !== shrink * ratio) {
    const half = Math.ceil((1.35 * sign.radius * shrink + 1) * ratio);
    const canvas = h("canvas", { width: 2 * half, height: 2 * half });
    const context = canvas.getContext("2d");
    context.setTransform(ratio, 0, 0, ratio, half, half);
    paintMark(context, sign, shrink);
    sign.picture = { key: shrink * ratio, canvas, half };
  }
  return sign.picture;
}

export function swatch({ shape, radius, fill, stroke }) {
  const size = Math.max(22, Math.ceil(2.2 * radius));
  const outline = { d: OUTLINES[shape], transform: `scale(${radius})`, "stroke-width": 1.2 / radius, fill, stroke };
  const box = { viewBox: `${-size / 2} ${-size / 2} ${size} ${size}`, width: size, height: size };
  return svg("svg", { class: "swatch", "aria-hidden": "true", ...box }, svg("path", outline));
}

/** Each entry is a mark, its meaning, and perhaps how many there are. */
export const legend = (entries) =>
  h(
    "ul",
    { class: "legend" },
    entries.map(([sign, text, number]) =>
      h("li", {}, swatch(sign), h("span", {}, text), number !== undefined && h("b", {}, number.toLocaleString("en"))),
    ),
  );

const quakeRadius = (magnitude) => Math.round(Math.max(3, 2.6 * ((magnitude ?? 4) - 2)));

export const detectedMark = (magnitude, isRecent = true) =>
  mark("star", quakeRadius(magnitude), isRecent ? "#f0e442" : "#f0e44255", { stroke: isRecent ? INK : GREY });

export const catalogueMark = (magnitude, isRecent = true) =>
  mark("circle", quakeRadius(magnitude), isRecent ? "#cc79a755" : "none", {
    stroke: isRecent ? "#882255" : "#88225540",
  });
