// Horizontal vectors at stations, with their 95% ellipses.

import { significant } from "../core/formatting.js";
import { quantile, roundBelow } from "../core/numbers.js";
import { INK } from "../core/palette.js";
import { hasPlace } from "../data/features.js";
import { h, svg } from "../widgets/dom.js";

const SIGMAS_FOR_95 = 2.448; // in two dimensions
const MOST_ELLIPSES = 300; // with more arrows in view, none has one
// The length of most arrows, and of the longest, in pixels
const IS_NARROW = innerWidth < 700;
const USUAL_LENGTH = IS_NARROW ? 45 : 70;
const GREATEST_LENGTH = IS_NARROW ? 80 : 130;

/**
 * Makes {arrows, scale, unit} of stations that have a place, `channels`, `sigma`, and a vector in metres under `field`.
 * `scale` is in pixels a metre, and `unit` names a thousandth of the vectors' unit. Returns null if none can be drawn.
 */
export function arrowsOf(stations, field, unit) {
  const arrows = [];
  for (const station of stations) {
    const [east, north] = horizontalOf(station[field], station.channels);
    if (east === null || north === null || !hasPlace(station)) continue;
    arrows.push({ ...station, east, north, sigmas: horizontalOf(station.sigma, station.channels) });
  }
  const lengths = arrows.map(({ east, north }) => Math.hypot(east, north));
  // Among many, a few wild arrows must not shrink the rest.
  const longest = quantile(lengths, lengths.length < 100 ? 1 : 0.99);
  const scale = Math.min(USUAL_LENGTH / quantile(lengths, 0.9), GREATEST_LENGTH / longest);
  return Number.isFinite(scale) ? { arrows, scale, unit } : null;
}

const horizontalOf = (vector, channels) => ["east", "north"].map((name) => vector?.[channels.indexOf(name)] ?? null);

/** Paints arrows. They may name a `colour` and a `width`, and have `hasEllipses` false. */
export function paintArrows(context, projection, { arrows, scale, colour = INK, width = 1.4, hasEllipses = true }) {
  const inView = [];
  for (const arrow of arrows) {
    const [left, top] = projection.pixelOf(arrow);
    const length = Math.hypot(arrow.east, arrow.north) * scale;
    const distanceOutside = Math.max(-left, left - projection.width, -top, top - projection.height);
    if (distanceOutside <= length) inView.push({ arrow, left, top, length });
  }
  Object.assign(context, { fillStyle: colour, lineCap: "round" });
  for (const { arrow, left, top, length } of inView) {
    if (hasEllipses && inView.length <= MOST_ELLIPSES) {
      paintEllipse(context, left + arrow.east * scale, top - arrow.north * scale, ellipseOf(arrow), scale);
    }
    if (length >= 2) paintArrow(context, left, top, { length, width, angle: Math.atan2(-arrow.north, arrow.east) });
  }
}

/** Returns the half axes of an arrow's 95% ellipse, and the angle of the major one, anticlockwise from east. */
export function ellipseOf({ sigmas: [east, north], correlation = 0 }) {
  const covariance = correlation * east * north;
  const mean = (east ** 2 + north ** 2) / 2;
  const halfDifference = (east ** 2 - north ** 2) / 2;
  const spread = Math.hypot(halfDifference, covariance);
  return {
    major: SIGMAS_FOR_95 * Math.sqrt(mean + spread),
    minor: SIGMAS_FOR_95 * Math.sqrt(Math.max(mean - spread, 0)),
    angle: Math.atan2(covariance, halfDifference) / 2,
  };
}

function paintEllipse(context, left, top, { major, minor, angle }, scale) {
  const isVisible = major * scale > 1;
  if (!isVisible) return;
  Object.assign(context, { strokeStyle: `${INK}77`, lineWidth: 1 });
  context.beginPath();
  context.ellipse(left, top, major * scale, minor * scale, -angle, 0, 2 * Math.PI);
  context.stroke();
}

function paintArrow(context, left, top, { length, width, angle }) {
  const headLength = Math.min(6 + 1.5 * width, length * 0.6);
  context.save();
  context.translate(left, top);
  context.rotate(angle);
  context.beginPath();
  context.rect(0, -width / 2, length - headLength, width);
  context.moveTo(length, 0);
  context.lineTo(length - headLength, headLength * 0.4);
  context.lineTo(length - headLength, -headLength * 0.4);
  context.fill();
  context.restore();
}

/** Makes the key to some arrows: one of a round size, with that size and a text beside it. */
export function arrowKey({ scale, unit, colour = INK }, text) {
  const metres = roundBelow(USUAL_LENGTH / scale);
  const length = metres * scale;
  const outline = svg("path", { d: `M0 7.3H${length - 8}V4.8L${length} 8L${length - 8} 11.2V8.7H0Z`, fill: colour });
  const picture = svg("svg", { width: length, height: 16, "aria-hidden": "true" }, outline);
  return h("p", { class: "arrow-key" }, picture, h("span", {}, `${significant(metres * 1000)} ${unit}`, text));
}
