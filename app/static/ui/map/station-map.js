// A map of stations, with arrows and earthquakes over them, and what a pointer finds there.

import { h } from "../core/dom.js";
import { INK } from "../core/palette.js";
import { link } from "../core/widgets.js";
import { paintArrows } from "./arrows.js";
import { canvasLayer, screenOf, unitX, unitY } from "./canvas-layer.js";
import { createMap, fit } from "./frame.js";
import { PLAIN, paintMark, pictureOf } from "./marks.js";

const ROOM_FOR_A_LABEL = 4000; // square pixels for each station in view
const REACH = 14; // pixels

export const mapElement = (label) =>
  h("div", { class: "map", role: "application", "aria-label": `${label}. Arrow keys pan; + and - zoom` });

export class StationMap {
  /** `look(code)` gives {mark, text()}. A quake is {longitude, latitude, mark, label, text(), actions()}. */
  content = { look: () => ({ mark: PLAIN }), hrefOf: null, arrows: null, quakes: [] };
  #shown = [];

  /** `focus` is what the first view must hold. `page` keeps the view in its address. */
  constructor(element, stations, signal, { focus, page } = {}) {
    this.setStations(stations);
    this.map = createMap(element, focus ?? this.stations, signal, page);
    this.redraw = canvasLayer(this.map, 450, (context, screen) => this.#draw(context, screen), signal);
    const tip = L.tooltip({ direction: "top", offset: [0, -8] });
    this.map.on("mousemove", ({ containerPoint }) => {
      const found = this.#find(containerPoint);
      element.classList.toggle("pointing", Boolean(found));
      if (found && matchMedia("(hover: hover)").matches)
        tip.setLatLng(found.place).setContent(found.text).openOn(this.map);
      else tip.close();
    });
    this.map.on("mouseout movestart popupopen", () => tip.close());
    this.map.on("click", ({ containerPoint }) => {
      const found = this.#find(containerPoint);
      if (found) this.map.openPopup(h("div", {}, found.text, h("p", { class: "row" }, found.actions())), found.place);
    });
  }

  setStations(stations) {
    const wasEmpty = this.stations?.length === 0;
    const placed = stations.filter((station) => typeof station.longitude === "number");
    this.stations = placed.map((one) => ({ ...one, x: unitX(one.longitude), y: unitY(one.latitude) }));
    if (wasEmpty) fit(this.map, this.stations);
  }

  show(changes) {
    Object.assign(this.content, changes);
    this.redraw();
  }

  #draw(context, screen) {
    const [byMark, ratio] = [new Map(), window.devicePixelRatio];
    this.#shown = [];
    for (const station of this.stations) {
      const [left, top] = [screen.near(station.x), screen.y(station.y)];
      if (left < -20 || top < -20 || left > screen.width + 20 || top > screen.height + 20) continue;
      const { mark } = this.content.look(station.station);
      if (!byMark.has(mark)) byMark.set(mark, []);
      const entry = { station, left, top, mark };
      byMark.get(mark).push(entry);
      this.#shown.push(entry);
    }
    const room = (screen.width * screen.height) / this.#shown.length;
    const shrink = room > 2500 ? 1 : room > 350 ? 0.7 : 0.5;
    const marks = [...byMark.keys()].sort((one, other) => one.rank - other.rank);
    context.save();
    context.resetTransform();
    for (const mark of marks) {
      const { canvas, half } = pictureOf(mark, shrink, ratio);
      for (const { left, top } of byMark.get(mark)) {
        context.drawImage(canvas, Math.round(left * ratio) - half, Math.round(top * ratio) - half);
      }
    }
    context.restore();

    const quakes = this.content.quakes.map((quake) => {
      const [left, top] = screen.at(quake);
      context.save();
      context.translate(left, top);
      paintMark(context, quake.mark);
      context.restore();
      return { left, top, mark: quake.mark, label: quake.label };
    });
    const stations = room >= ROOM_FOR_A_LABEL ? marks.reverse().flatMap((mark) => byMark.get(mark)) : [];
    paintLabels(context, [...quakes.reverse(), ...stations.map((one) => ({ ...one, label: one.station.station }))]);
    if (this.content.arrows) paintArrows(context, screen, this.content.arrows);
  }

  #find({ x, y }) {
    const screen = screenOf(this.map);
    const quakes = this.content.quakes.map((quake) => ({ quake, left: screen.at(quake)[0], top: screen.at(quake)[1] }));
    let [nearest, distance] = [null, REACH];
    for (const one of [...this.#shown, ...quakes]) {
      const apart = Math.hypot(one.left - x, one.top - y);
      if (apart < distance) [nearest, distance] = [one, apart];
    }
    if (!nearest) return null;
    const place = this.map.containerPointToLatLng([nearest.left, nearest.top]);
    if (nearest.quake)
      return { place, text: h("div", {}, nearest.quake.text()), actions: nearest.quake.actions ?? (() => null) };
    const code = nearest.station.station;
    const text = h("div", {}, h("b", {}, code), h("div", {}, this.content.look(code).text?.()));
    return { place, text, actions: () => link("Open the station", this.content.hrefOf(code)) };
  }
}

/** In order, leaving out any that would lie on an earlier one or on a mark. */
function paintLabels(context, entries) {
  Object.assign(context, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
  Object.assign(context, { fillStyle: INK, strokeStyle: "#ffffffd0", lineWidth: 3 });
  const labelled = entries.filter((entry) => entry.label);
  const taken = labelled.map(({ left, top }) => [left - 3, top - 3, left + 3, top + 3]);
  for (const { left, top, mark, label } of labelled) {
    const [width, apart] = [context.measureText(label).width, 1.2 * mark.radius + 3];
    const boxes = [left + apart, left - apart - width].map((start) => [start, top - 6, start + width, top + 6]);
    const box = boxes.find(
      (own) => !taken.some((old) => own[0] < old[2] && old[0] < own[2] && own[1] < old[3] && old[1] < own[3]),
    );
    if (!box) continue;
    taken.push(box);
    context.strokeText(label, box[0], top);
    context.fillText(label, box[0], top);
  }
}
