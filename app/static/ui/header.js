// The bar at the top: the views, the network, a station to go to, and the token.

import { access, askForToken, caller, signOut } from "./core/access.js";
import { fill, h } from "./core/dom.js";
import { formatRate } from "./core/time.js";
import { badge, button, choice, form, link, suggesting } from "./core/widgets.js";
import { knownStations } from "./data/networks.js";

const SECTIONS = {
  map: "Map",
  station: "Station",
  search: "Search",
  network: "Network",
  events: "Events",
  operations: "Operations",
};
const MOST_SUGGESTED = 2000;

const hideWhatIsPrivate = () => caller.reads === "private" && location.reload();

const account = h("span", { class: "account" });
access.addEventListener("change", () => {
  const leave = button(`Sign out ${caller.token}`, () => signOut().then(hideWhatIsPrivate, () => {}), {
    title: `Role: ${caller.role}`,
  });
  fill(account, caller.token ? leave : caller.role !== "admin" && button("Sign in", () => askForToken()));
});

export const titleOf = (page) => SECTIONS[page.view.split("/")[0]] ?? "Not found";

function stationFinder(page) {
  const input = h("input", { type: "search", placeholder: "Station", "aria-label": "Go to a station", size: 9 });
  const [, list] = suggesting(input, []);
  const codes = async () => (await knownStations(page.network, page.signal).catch(() => [])).map((one) => one.station);
  const suggest = async () =>
    fill(
      list,
      (await codes()).slice(0, MOST_SUGGESTED).map((value) => h("option", { value })),
    );
  input.addEventListener("focus", suggest, { once: true });
  const go = async () => {
    const [typed, known] = [input.value.trim(), await codes()];
    const station = known.includes(typed)
      ? typed
      : (known.find((code) => code.toLowerCase() === typed.toLowerCase()) ?? typed);
    location.hash = page.href(page.view === "search" ? "search" : "station", { station });
  };
  return form(go, input, list);
}

export function showHeader(page) {
  const { network, networks, parameters } = page;
  const section = ([view, label]) => {
    const station = ["station", "search"].includes(view) && parameters.station;
    return link(label, page.href(view, { station }), { "aria-current": label === titleOf(page) && "page" });
  };
  const open = (id) => {
    location.hash = page.href(page.view, { network: id });
  };
  const options = networks.map(({ id, span, interval }) => [id, `${id} (${span ? formatRate(interval) : "empty"})`]);
  const header = document.querySelector("header");
  const hadFocus = header.querySelector("select") === document.activeElement;
  fill(
    header,
    button("Skip to the view", () => page.root.focus(), { class: "skip" }),
    h("span", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), h("span", {}, "Groundstate")),
    h("nav", { "aria-label": "Views" }, Object.entries(SECTIONS).map(section)),
    h(
      "div",
      { class: "tools" },
      network?.simulated && badge("simulated"),
      networks.length > 0 &&
        choice(network ? options : [["", "Choose a network"], ...options], network?.id, open, {
          "aria-label": "Network",
        }),
      network && stationFinder(page),
      account,
      link("API", "../docs"),
    ),
  );
  if (hadFocus) header.querySelector("select")?.focus();
}
