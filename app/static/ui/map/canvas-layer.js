// A canvas that covers the map. A marker for each of 10,000 stations would be far too slow.

import { clamp } from "../core/numbers.js";
import { oncePerFrame } from "../core/timing.js";

/** Web Mercator, with the world one unit wide. */
export const unitX = (longitude) => longitude / 360 + 0.5;
export const unitY = (latitude) =>
  0.5 - Math.atanh(Math.sin((clamp(latitude, -85.06, 85.06) * Math.PI) / 180)) / (2 * Math.PI);

/** From units to pixels. `near` takes the copy of the world that is nearest, so the antimeridian is no edge. */
export function screenOf(map) {
  const [{ x: width, y: height }, scale] = [map.getSize(), 256 * 2 ** map.getZoom()];
  const middle = map.containerPointToLatLng([width / 2, height / 2]);
  const [centreX, centreY] = [unitX(middle.lng), unitY(middle.lat)];
  const x = (unit) => (unit - centreX) * scale + width / 2;
  const y = (unit) => (unit - centreY) * scale + height / 2;
  const near = (unit) => x(unit - Math.round(unit - centreX));
  const at = ({ longitude, latitude }) => [near(unitX(longitude)), y(unitY(latitude))];
  return { width, height, scale, centreX, x, y, near, at, zoom: map.getZoom(), bounds: map.getBounds() };
}

/** Gives the function that asks for it to be drawn again. */
export function canvasLayer(map, zIndex, draw, signal) {
  const pane = map.createPane(`canvas-${zIndex}`);
  Object.assign(pane.style, { zIndex, pointerEvents: "none" });
  const canvas = L.DomUtil.create("canvas", "", pane);
  const redraw = oncePerFrame(signal, () => {
    const [screen, ratio] = [screenOf(map), window.devicePixelRatio];
    Object.assign(canvas, { width: screen.width * ratio, height: screen.height * ratio });
    Object.assign(canvas.style, { width: `${screen.width}px`, height: `${screen.height}px`, position: "absolute" });
    L.DomUtil.setPosition(canvas, map.containerPointToLayerPoint([0, 0]));
    const context = canvas.getContext("2d");
    context.scale(ratio, ratio);
    draw(context, screen);
  });
  map.on("move zoom resize viewreset", redraw);
  redraw();
  return redraw;
}
