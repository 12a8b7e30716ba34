// A map of stations, with arrows and earthquakes over them, and a tooltip and a popup for what the pointer is on.

import { hasPlace } from "../data/features.js";
import { link } from "../widgets/controls.js";
import { h } from "../widgets/dom.js";
import { paintArrows } from "./arrows.js";
import { createMap, fitMap } from "./base-map.js";
import { canvasLayer } from "./canvas-layer.js";
import { paintLabels } from "./labels.js";
import { PLAIN_MARK, paintMark, pictureOf } from "./marks.js";
import { mercatorX, mercatorY, projectionOf } from "./projection.js";

const Z_INDEX = 450; // above Leaflet's tiles, and below its popups
const MARGIN = 20; // pixels beyond the edges, in which stations are still painted
const POINTER_REACH = 14; // pixels
const ROOM_FOR_LABELS = 4000; // square pixels for each station in view

/** Makes the element for a map. It must be put on the page before the map is made. */
export const mapElement = (label) =>
  h("div", { class: "map", role: "application", "aria-label": `${label}. Arrow keys pan; + and - zoom` });

/** Paints the content that it is given. `leaflet` is the map below it, and `stations` are those that have a place. */
export class StationMap {
  /**
   * `lookOf(code)` returns a station's {mark, text()}, and `hrefOf(code)` the address of its view. `arrows` come from
   * `arrowsOf`, and `predicted` are others that are painted below them. Each of `quakes` is {longitude, latitude, mark,
   * label, text(), actions()}. `ground` lies below all, and has `paint(context, projection)` and `textAt(place, pixel)`.
   * `actionsOf(code)` returns more buttons for a station's popup.
   */
  #content = { lookOf: () => ({ mark: PLAIN_MARK }), hrefOf: null, arrows: null, quakes: [] };
  #stationsInView = [];
  #redraw;

  /** `focus` has the places that the first view must hold. `page` keeps the view in its address. */
  constructor(element, stations, signal, { focus, page } = {}) {
    this.stations = withMercator(stations);
    this.leaflet = createMap(element, focus ?? this.stations, signal, page);
    this.#redraw = canvasLayer(
      this.leaflet,
      Z_INDEX,
      (context, projection) => this.#paint(context, projection),
      signal,
    );
    this.#handlePointer(element);
  }

  setStations(stations) {
    const wasEmpty = this.stations.length === 0;
    this.stations = withMercator(stations);
    if (wasEmpty) fitMap(this.leaflet, this.stations);
  }

  /** Changes parts of the content, and paints it. */
  show(changes) {
    Object.assign(this.#content, changes);
    this.#redraw();
  }

  #handlePointer(element) {
    const tooltip = L.tooltip({ direction: "top", offset: [0, -8] });
    this.leaflet.on("mousemove", ({ containerPoint }) => {
      const target = this.#targetAt(containerPoint);
      element.classList.toggle("pointing", Boolean(target));
      const canHover = matchMedia("(hover: hover)").matches;
      if (target && canHover) tooltip.setLatLng(target.place).setContent(target.text).openOn(this.leaflet);
      else tooltip.close();
    });
    this.leaflet.on("mouseout movestart popupopen", () => tooltip.close());
    this.leaflet.on("click", ({ containerPoint }) => {
      const target = this.#targetAt(containerPoint);
      if (!target) return;
      const actions = h("p", { class: "row" }, target.actions?.());
      this.leaflet.openPopup(h("div", {}, target.text, actions), target.place);
    });
  }

  #paint(context, projection) {
    this.#content.ground?.paint(context, projection);
    this.#stationsInView = this.#locateStations(projection);
    const roomPerStation = (projection.width * projection.height) / this.#stationsInView.length;
    const groups = groupedByMark(this.#stationsInView);
    paintStations(context, groups, markSize(roomPerStation));

    const quakes = this.#locateQuakes(projection);
    for (const { left, top, mark } of quakes) {
      context.save();
      context.translate(left, top);
      paintMark(context, mark);
      context.restore();
    }
    // What is painted last stands out most, and so has the first claim to a label.
    const labelledStations = roomPerStation >= ROOM_FOR_LABELS ? groups.reverse().flat() : [];
    paintLabels(context, [...quakes.reverse(), ...labelledStations]);
    if (this.#content.predicted) paintArrows(context, projection, this.#content.predicted);
    if (this.#content.arrows) paintArrows(context, projection, this.#content.arrows);
  }

  #locateStations({ width, height, nearestX, y }) {
    const inView = [];
    for (const station of this.stations) {
      const left = nearestX(station.x);
      const top = y(station.y);
      const isOutside = left < -MARGIN || top < -MARGIN || left > width + MARGIN || top > height + MARGIN;
      if (isOutside) continue;
      const code = station.station;
      inView.push({ code, left, top, mark: this.#content.lookOf(code).mark, label: code });
    }
    return inView;
  }

  #locateQuakes(projection) {
    return this.#content.quakes.map((quake) => {
      const [left, top] = projection.pixelOf(quake);
      return { quake, left, top, mark: quake.mark, label: quake.label };
    });
  }

  /** Returns {place, text, actions()} of the station or the earthquake that is nearest to a pixel, if one is near. */
  #targetAt({ x, y }) {
    let nearest = null;
    let leastDistance = POINTER_REACH;
    for (const entry of [...this.#stationsInView, ...this.#locateQuakes(projectionOf(this.leaflet))]) {
      const distance = Math.hypot(entry.left - x, entry.top - y);
      if (distance < leastDistance) {
        nearest = entry;
        leastDistance = distance;
      }
    }
    if (!nearest) return this.#groundAt({ x, y });
    const { quake, code, left, top } = nearest;
    const place = this.leaflet.containerPointToLatLng([left, top]);
    if (quake) return { place, text: h("div", {}, quake.text()), actions: quake.actions };
    const text = h("div", {}, h("b", {}, code), h("div", {}, this.#content.lookOf(code).text?.()));
    const actions = () => [link("Open the station", this.#content.hrefOf(code)), this.#content.actionsOf?.(code)];
    return { place, text, actions };
  }

  #groundAt(pixel) {
    const place = this.leaflet.containerPointToLatLng([pixel.x, pixel.y]);
    const text = this.#content.ground?.textAt(place, pixel);
    return text ? { place, text: h("div", {}, text) } : null;
  }
}

function withMercator(stations) {
  const placed = stations.filter(hasPlace);
  return placed.map((station) => ({ ...station, x: mercatorX(station.longitude), y: mercatorY(station.latitude) }));
}

/** Returns a list of stations for each mark, in the order in which they are painted. */
function groupedByMark(stations) {
  const groups = new Map();
  for (const station of stations) {
    if (!groups.has(station.mark)) groups.set(station.mark, []);
    groups.get(station.mark).push(station);
  }
  return [...groups.values()].sort(([one], [other]) => one.mark.rank - other.mark.rank);
}

/** Returns the factor by which marks shrink on a crowded map. */
function markSize(roomPerStation) {
  if (roomPerStation > 2500) return 1;
  if (roomPerStation > 350) return 0.7;
  return 0.5;
}

function paintStations(context, groups, size) {
  const ratio = window.devicePixelRatio;
  // The pictures are copied to whole device pixels, which keeps them sharp.
  context.save();
  context.resetTransform();
  for (const group of groups) {
    const { canvas, halfWidth } = pictureOf(group[0].mark, size, ratio);
    for (const { left, top } of group) {
      context.drawImage(canvas, Math.round(left * ratio) - halfWidth, Math.round(top * ratio) - halfWidth);
    }
  }
  context.restore();
}
