// The bar at the top of the page: the links to the views, the choice of network, a station to go to, and signing in.

import { askForToken } from "./api/sign-in.js";
import { caller, callerEvents, signOut } from "./api/token.js";
import { forgetDrafts } from "./core/draft.js";
import { formatRate } from "./core/time.js";
import { knownStations } from "./data/stations.js";
import { button, choice, form, link, suggestionList } from "./widgets/controls.js";
import { fill, h } from "./widgets/dom.js";
import { badge } from "./widgets/layout.js";

const SECTIONS = {
  overview: "Overview",
  map: "Map",
  station: "Station",
  search: "Search",
  network: "Network",
  events: "Events",
  operations: "Operations",
};
// What each section takes over from the view before it.
const SHARED_PARAMETERS = {
  overview: ["t", "event", "station"],
  map: ["t", "event"],
  station: ["t", "event", "station"],
  search: ["station"],
  events: ["event"],
};
const MOST_SUGGESTED_STATIONS = 2000;

const account = h("span", { class: "account" });
callerEvents.addEventListener("change", () => fill(account, accountButton()));

/** Returns the name of the section that the page's view belongs to. */
export function sectionTitle(page) {
  const [section] = page.view.split("/");
  return SECTIONS[section] ?? "Not found";
}

/** Draws the header for a page. */
export function showHeader(page) {
  const header = document.querySelector("header");
  const hadFocus = header.querySelector("select") === document.activeElement;
  const sectionLinks = Object.entries(SECTIONS).map(([view, label]) => sectionLink(page, view, label));
  const tools = [
    page.network?.simulated && badge("simulated"),
    page.networks.length > 0 && networkChoice(page),
    page.network && stationFinder(page),
    account,
    link("API", "../docs"),
  ];
  fill(
    header,
    button("Skip to the view", () => page.root.focus(), { class: "skip" }),
    h("span", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), h("span", {}, "Groundstate")),
    h("span", { class: "unseen", role: "heading", "aria-level": 1 }, sectionTitle(page)),
    h("nav", { "aria-label": "Views" }, sectionLinks),
    h("div", { class: "tools" }, tools),
  );
  if (hadFocus) header.querySelector("select")?.focus();
}

function accountButton() {
  if (caller.token) return button(`Sign out ${caller.token}`, signOutAndHide, { title: `Role: ${caller.role}` });
  if (caller.role === "admin") return null;
  return button("Sign in", () => askForToken());
}

/** Signs out, and takes off the page what only the token could read. */
async function signOutAndHide() {
  try {
    await signOut();
  } catch {
    return; // the button stays, to be pressed again
  }
  forgetDrafts();
  if (caller.reads === "private") location.reload();
}

/** Makes the link to a section. It takes along the time and the selection, as they are when it is used. */
function sectionLink(page, view, label) {
  const isCurrent = label === sectionTitle(page);
  const element = link(label, "", { "aria-current": isCurrent && "page" });
  const pointAnew = () => {
    const shared = (SHARED_PARAMETERS[view] ?? []).map((name) => [name, page.parameters[name]]);
    // The link to the present section starts it afresh.
    const kept = isCurrent ? shared.filter(([name]) => name === "station") : shared;
    element.setAttribute("href", page.href(view, Object.fromEntries(kept)));
  };
  for (const kind of ["pointerdown", "focus", "click"]) element.addEventListener(kind, pointAnew);
  pointAnew();
  return element;
}

function networkChoice(page) {
  const options = page.networks.map(({ id, span, interval }) => [
    id,
    `${id} (${span ? formatRate(interval) : "empty"})`,
  ]);
  if (!page.network) options.unshift(["", "Choose a network"]);
  const openNetwork = (id) => {
    location.hash = page.href(page.view, { network: id });
  };
  return choice(options, page.network?.id, openNetwork, { "aria-label": "Network" });
}

function stationFinder(page) {
  const input = h("input", { type: "search", placeholder: "Station", "aria-label": "Go to a station", size: 9 });
  const suggestions = suggestionList(input, []);

  async function readCodes() {
    const stations = await knownStations(page.network, page.signal).catch(() => []);
    return stations.map(({ station }) => station);
  }

  async function suggest() {
    const codes = await readCodes();
    const options = codes.slice(0, MOST_SUGGESTED_STATIONS).map((value) => h("option", { value }));
    fill(suggestions, options);
  }

  async function openStation() {
    const typed = input.value.trim();
    const station = bestMatch(typed, await readCodes());
    location.hash = page.href(page.view === "search" ? "search" : "station", { station });
  }

  input.addEventListener("focus", suggest, { once: true });
  return form(openStation, input, suggestions);
}

/** Returns the code that was typed, in the case in which the network has it. */
function bestMatch(typed, codes) {
  if (codes.includes(typed)) return typed;
  return codes.find((code) => code.toLowerCase() === typed.toLowerCase()) ?? typed;
}
