// The stations that are compared, with the controls that add a neighbour or any other, and take one out.

import { Draft } from "../../../core/draft.js";
import { fixed } from "../../../core/formatting.js";
import { hasPlace } from "../../../data/features.js";
import { button, form, link, signButton, suggestionList } from "../../../widgets/controls.js";
import { h } from "../../../widgets/dom.js";
import { hint, inlineHint, row } from "../../../widgets/layout.js";

export const MOST_STATIONS = 10; // as many as there are colours that can be told apart
const OFFERED_NEIGHBOURS = 6;
const MOST_SUGGESTIONS = 2000;

/** Returns the kilometres between two stations, or null if either has no coordinates. */
export function kilometresApart(one, other) {
  if (!hasPlace(one) || !hasPlace(other)) return null;
  return L.latLng(one.latitude, one.longitude).distanceTo([other.latitude, other.longitude]) / 1000;
}

/** Makes a link to one station's own view, which keeps the time and the period that are shown when it is followed. */
export function stationLink(page, { station, colour }) {
  const hrefNow = () => {
    const { t, period, event, detrend } = page.parameters;
    return page.href("station", { station, t, period, event, detrend });
  };
  const anchor = link(station, hrefNow());
  anchor.addEventListener("click", () => {
    anchor.href = hrefNow();
  });
  return h("span", { class: "state" }, h("i", { style: { background: colour } }), anchor);
}

/** Makes the controls for the `chosen` stations, out of `all` that the network has. */
export function stationSelection(page, chosen, all) {
  const codes = chosen.map(({ station }) => station);
  const others = all.filter(({ station, epochs }) => epochs && !codes.includes(station));
  const show = (shown) => page.change({ stations: shown.join(), station: null });
  const add = (code) => show([...codes, code]);
  const chips = chosen.map((station) => {
    const remove = () => show(codes.filter((code) => code !== station.station));
    return h("li", {}, stationLink(page, station), signButton("×", `Take out ${station.station}`, remove));
  });
  const list = chips.length > 0 && h("ul", { class: "chips" }, chips);
  if (codes.length === MOST_STATIONS) return [list, hint("Take one out to add another.")];
  return [row(list, addingForm(page, others, add)), chosen.length > 0 && neighbourButtons(chosen[0], others, add)];
}

function neighbourButtons(centre, others, add) {
  const neighbours = others
    .map((other) => ({ code: other.station, distance: kilometresApart(centre, other) }))
    .filter(({ distance }) => distance !== null)
    .sort((one, other) => one.distance - other.distance);
  const buttons = neighbours.slice(0, OFFERED_NEIGHBOURS).map(({ code, distance }) => {
    const distanceText = `${fixed(distance, 0)} km`;
    const label = [`+ ${code} `, inlineHint(distanceText)];
    return button(label, () => add(code), { "aria-label": `Add ${code}, ${distanceText} away` });
  });
  return buttons.length > 0 && row(inlineHint(`Nearest to ${centre.station}:`), buttons);
}

function addingForm(page, others, add) {
  const input = h("input", { "aria-label": "Station to add", placeholder: "Code", size: 8, required: true });
  const codes = others.map(({ station }) => station);
  const draft = new Draft("compare", page.network.id);
  draft.follow({ code: input });
  input.addEventListener("input", () => input.setCustomValidity(""));

  function addTyped() {
    const typed = input.value.trim();
    const code = codes.includes(typed) ? typed : codes.find((one) => one.toLowerCase() === typed.toLowerCase());
    input.setCustomValidity(code ? "" : `${page.network.id} has no further station ${typed} with epochs`);
    if (!input.reportValidity()) return;
    draft.forget();
    add(code);
  }

  return form(addTyped, row(input, h("button", {}, "Add")), suggestionList(input, codes.slice(0, MOST_SUGGESTIONS)));
}
