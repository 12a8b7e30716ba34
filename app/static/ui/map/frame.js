// The Leaflet map itself: where it looks, its background, and its controls.

import { h } from "../core/dom.js";
import { clamp, extent } from "../core/numbers.js";
import { onAbort } from "../core/timing.js";
import { toggle } from "../core/widgets.js";
import { addCoast } from "./coast.js";

const MOST_ZOOM = 14;

/** The smallest box around some places, which may cross the antimeridian. */
function boundsOf(places) {
  const longitudes = Float64Array.from(places, (place) => place.longitude).sort();
  let [west, east] = [longitudes[0], longitudes.at(-1)];
  for (let at = 1; at < longitudes.length; at++) {
    if (longitudes[at - 1] + 360 - longitudes[at] < east - west)
      [west, east] = [longitudes[at], longitudes[at - 1] + 360];
  }
  const [south, north] = extent(places.map((place) => place.latitude));
  return L.latLngBounds([south, west], [north, east]);
}

export function fit(map, places) {
  if (places.length) map.fitBounds(boundsOf(places), { padding: [36, 36], maxZoom: 11, animate: false });
  else map.setView([20, 0], 2);
}

function addTiles(map) {
  const { tiles, tileCredit } = document.documentElement.dataset;
  if (!tiles) return;
  // Leaflet takes an attribution for HTML.
  const attribution = h("span", {}, tileCredit).outerHTML;
  const layer = L.tileLayer(tiles, { attribution, maxZoom: MOST_ZOOM }).addTo(map);
  const box = toggle("Tiles", true, (isOn) => (isOn ? layer.addTo(map) : layer.remove()));
  const control = L.control({ position: "bottomright" });
  control.onAdd = () => h("div", { class: "leaflet-bar tile-switch" }, box);
  L.DomEvent.disableClickPropagation(control.addTo(map).getContainer());
}

/** The element must be on the page. With a `page`, the parameter `at` of its address keeps the centre and the zoom. */
export function createMap(element, places, signal, page) {
  const still = {
    zoomAnimation: false,
    fadeAnimation: false,
    zoomSnap: 0.25,
    zoomControl: false,
    attributionControl: false,
  };
  const map = L.map(element, { ...still, minZoom: 1, maxZoom: MOST_ZOOM, scrollWheelZoom: Boolean(page) });
  const at = (page?.parameters.at ?? "").split(",").map(Number);
  if (at.length === 3 && at.every(Number.isFinite)) map.setView([clamp(at[0], -85, 85), at[1] % 360], at[2]);
  else fit(map, places);
  L.control.attribution({ prefix: "Leaflet | Natural Earth" }).addTo(map);
  L.control.zoom({ position: "topright" }).addTo(map);
  L.control.scale({ imperial: false }).addTo(map);
  addCoast(map, signal);
  addTiles(map);
  map.on("moveend", () => {
    const { lat, lng } = map.getCenter().wrap();
    page?.remember({ at: `${lat.toFixed(4)},${lng.toFixed(4)},${map.getZoom()}` });
  });
  const sizes = new ResizeObserver(() => map.invalidateSize({ animate: false }));
  sizes.observe(element);
  onAbort(signal, () => {
    sizes.disconnect();
    map.remove();
  });
  return map;
}

/** West, south, east and north, as the API takes them. */
export function boxOf(bounds) {
  const wrap = (longitude) => L.Util.wrapNum(longitude, [-180, 180], true);
  const isWorld = bounds.getEast() - bounds.getWest() >= 360;
  const [west, east] = isWorld ? [-180, 180] : [wrap(bounds.getWest()), wrap(bounds.getEast())];
  return [west, Math.max(bounds.getSouth(), -90), east, Math.min(bounds.getNorth(), 90)].map((one) =>
    Number(one.toFixed(4)),
  );
}

export function isIn([west, south, east, north], { longitude, latitude }) {
  const isAcross = west <= east ? longitude >= west && longitude <= east : longitude >= west || longitude <= east;
  return isAcross && latitude >= south && latitude <= north;
}
