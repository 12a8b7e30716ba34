// Paints strain rates: a colour for each cell, and the principal axes of some.

import { quantile } from "../core/numbers.js";
import { INK } from "../core/palette.js";
import { h, svg } from "../widgets/dom.js";

const AXES_SPACING = 44; // pixels
const LONGEST_HALF_AXIS = 17;
const SURE_OPACITY = 0.8;
const UNSURE_OPACITY = 0.25;
const EXTENSION_COLOUR = "#fff";

/** The cells of a result of `strain`, as the ground of a StationMap. */
export class StrainField {
  /** `colourOf(cell)` and `textOf(cell)` say how a cell looks, and what its tooltip says. */
  constructor({ cells, cell_size: [width, height] }, colourOf, textOf) {
    this.cells = cells;
    this.width = width;
    this.height = height;
    this.colourOf = colourOf;
    this.textOf = textOf;
    const sizes = cells.filter((cell) => cell.significant).map(({ e1, e2 }) => Math.max(e1, -e2));
    this.longestRate = quantile(sizes, 0.9);
  }

  paint(context, projection) {
    const cellsWithAxes = [];
    for (const cell of this.cells) {
      const [x, y] = projection.pixelOf(cell);
      const [, top] = projection.pixelOf({ ...cell, latitude: cell.latitude + this.height / 2 });
      const [, bottom] = projection.pixelOf({ ...cell, latitude: cell.latitude - this.height / 2 });
      const halfWidth = (projection.scale * (this.width / 360)) / 2;
      // On whole pixels, neighbours leave no seam.
      const left = Math.round(x - halfWidth);
      context.globalAlpha = cell.significant ? SURE_OPACITY : UNSURE_OPACITY;
      context.fillStyle = this.colourOf(cell);
      context.fillRect(left, Math.round(top), Math.round(x + halfWidth) - left, Math.round(bottom) - Math.round(top));
      if (cell.significant && this.#isOnAxesGrid(cell, 2 * halfWidth)) cellsWithAxes.push({ cell, x, y });
    }
    context.globalAlpha = 1;
    for (const { cell, x, y } of cellsWithAxes) this.#paintAxes(context, cell, x, y);
  }

  textAt({ lat, lng }) {
    const degreesApart = (longitude) => Math.abs(L.Util.wrapNum(longitude - lng, [-180, 180]));
    const holdsPlace = ({ longitude, latitude }) =>
      degreesApart(longitude) <= this.width / 2 && Math.abs(latitude - lat) <= this.height / 2;
    const cell = this.cells.find(holdsPlace);
    return cell && this.textOf(cell);
  }

  /** Tells whether a cell is one of every so many, which are far enough apart for their axes. */
  #isOnAxesGrid({ longitude, latitude }, cellPixels) {
    const stride = Math.ceil(AXES_SPACING / cellPixels);
    const [first] = this.cells;
    const column = Math.round((longitude - first.longitude) / this.width);
    const row = Math.round((latitude - first.latitude) / this.height);
    return column % stride === 0 && row % stride === 0;
  }

  #paintAxes(context, { e1, e2, azimuth }, x, y) {
    const scale = LONGEST_HALF_AXIS / Math.max(this.longestRate, e1, -e2);
    context.save();
    context.translate(x, y);
    context.rotate((azimuth * Math.PI) / 180);
    Object.assign(context, { strokeStyle: INK, lineWidth: 0.8 });
    for (const rate of [e1, e2]) {
      const halfLength = Math.abs(rate) * scale;
      context.fillStyle = rate > 0 ? EXTENSION_COLOUR : INK;
      context.fillRect(-1.25, -halfLength, 2.5, 2 * halfLength);
      context.strokeRect(-1.25, -halfLength, 2.5, 2 * halfLength);
      context.rotate(Math.PI / 2);
    }
    context.restore();
  }
}

/** Makes the key to the axes. `rateText` says what the longest stands for. */
export function axesKey(rateText) {
  const entry = (fill, text) => {
    const bar = svg("rect", { x: 1, y: 6, width: 2 * LONGEST_HALF_AXIS, height: 3, fill, stroke: INK });
    const picture = svg("svg", { width: 2 * LONGEST_HALF_AXIS + 2, height: 16, "aria-hidden": "true" }, bar);
    return h("p", { class: "arrow-key" }, picture, h("span", {}, text));
  };
  return [entry(INK, `Shortening of ${rateText} or more`), entry(EXTENSION_COLOUR, "Extension, likewise")];
}
