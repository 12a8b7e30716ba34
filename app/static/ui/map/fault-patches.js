// Paints the patches of a fault, as seen from above.

import { INK } from "../core/palette.js";

const OPACITY = 0.85;
const LEAST_WIDTH = 5; // pixels; a steep fault would else be a hair

/** The patches of a result of `finite-fault`, as the ground of a StationMap. */
export class FaultPatches {
  #outlines = [];

  /** `colourOf(patch)` and `textOf(patch)` get a patch's properties. */
  constructor(patches, colourOf, textOf) {
    // Those of a steep fault lie over each other, and the one that slipped most must show.
    this.patches = patches.toSorted((one, other) => one.properties.slip - other.properties.slip);
    this.colourOf = colourOf;
    this.textOf = textOf;
  }

  paint(context, projection) {
    this.#outlines = this.patches.map(({ geometry, properties }) => [outlineOf(geometry, projection), properties]);
    this.context = context;
    Object.assign(context, { lineJoin: "round", strokeStyle: `${INK}66`, lineWidth: LEAST_WIDTH + 1.5 });
    for (const [outline] of this.#outlines) context.stroke(outline);
    Object.assign(context, { globalAlpha: OPACITY, lineWidth: LEAST_WIDTH });
    for (const [outline, patch] of this.#outlines) {
      const colour = this.colourOf(patch);
      Object.assign(context, { fillStyle: colour, strokeStyle: colour });
      context.fill(outline);
      context.stroke(outline);
    }
    context.globalAlpha = 1;
  }

  textAt(_, { x, y }) {
    const ratio = window.devicePixelRatio;
    const found = this.#outlines.findLast(([outline]) => this.context.isPointInPath(outline, x * ratio, y * ratio));
    return found && this.textOf(found[1]);
  }
}

function outlineOf({ type, coordinates }, projection) {
  const outline = new Path2D();
  const polygons = type === "MultiPolygon" ? coordinates : [coordinates];
  for (const [ring] of polygons) {
    const [first, ...others] = ring.map(([longitude, latitude]) => projection.pixelOf({ longitude, latitude }));
    outline.moveTo(...first);
    for (const corner of others) outline.lineTo(...corner);
    outline.closePath();
  }
  return outline;
}
