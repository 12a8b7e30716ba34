// The Leaflet map itself: where it looks, its background, and its controls.

import { clamp } from "../core/numbers.js";
import { onAbort } from "../core/timing.js";
import { toggle } from "../widgets/controls.js";
import { h } from "../widgets/dom.js";
import { boundsAround } from "./boxes.js";
import { addCoast } from "./coast.js";

const GREATEST_ZOOM = 14;

/**
 * Makes a map that shows some places, in an element that is on the page already. With a `page`, the parameter `at` of
 * its address keeps the centre and the zoom, and the wheel zooms.
 */
export function createMap(element, places, signal, page) {
  const map = L.map(element, {
    zoomAnimation: false,
    fadeAnimation: false,
    zoomSnap: 0.25,
    trackResize: false, // Leaflet's own timer would fire after the map is removed
    zoomControl: false,
    attributionControl: false,
    minZoom: 1,
    maxZoom: GREATEST_ZOOM,
    scrollWheelZoom: Boolean(page),
  });
  setFirstView(map, page?.parameters.at, places);
  L.control.attribution({ prefix: "Leaflet | Natural Earth" }).addTo(map);
  L.control.zoom({ position: "topright" }).addTo(map);
  L.control.scale({ imperial: false }).addTo(map);
  addCoast(map, signal);
  addTiles(map);
  map.on("moveend", () => {
    const { lat, lng } = map.getCenter().wrap();
    page?.remember({ at: `${lat.toFixed(4)},${lng.toFixed(4)},${map.getZoom()}` });
  });
  const resizing = new ResizeObserver(() => map.invalidateSize({ animate: false }));
  resizing.observe(element);
  onAbort(signal, () => {
    resizing.disconnect();
    map.remove();
  });
  return map;
}

/** Shows all of some places, or the world if there are none. */
export function fitMap(map, places) {
  if (places.length) map.fitBounds(boundsAround(places), { padding: [36, 36], maxZoom: 11, animate: false });
  else map.setView([20, 0], 2);
}

/** Looks where `at` says, which is "latitude,longitude,zoom", or else at the places. */
function setFirstView(map, at, places) {
  const numbers = (at ?? "").split(",").map(Number);
  if (numbers.length === 3 && numbers.every(Number.isFinite)) {
    const [latitude, longitude, zoom] = numbers;
    map.setView([clamp(latitude, -85, 85), longitude % 360], zoom);
  } else {
    fitMap(map, places);
  }
}

/** Adds the operator's tile server, if there is one, and a switch for it. */
function addTiles(map) {
  const { tiles, tileCredit } = document.documentElement.dataset;
  if (!tiles) return;
  // Leaflet takes an attribution for HTML.
  const attribution = h("span", {}, tileCredit).outerHTML;
  const layer = L.tileLayer(tiles, { attribution, maxZoom: GREATEST_ZOOM }).addTo(map);
  const tileSwitch = toggle("Tiles", true, (isOn) => (isOn ? layer.addTo(map) : layer.remove()));
  const control = L.control({ position: "bottomright" });
  control.onAdd = () => h("div", { class: "leaflet-bar tile-switch" }, tileSwitch);
  control.addTo(map);
  L.DomEvent.disableClickPropagation(control.getContainer());
}
