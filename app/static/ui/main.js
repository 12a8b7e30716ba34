// Shows the view that the address names.

import { identify } from "./core/access.js";
import { followWithTicket } from "./core/api.js";
import { h } from "./core/dom.js";
import { Page } from "./core/page.js";
import { notice, Slot } from "./core/slot.js";
import { succession } from "./core/timing.js";
import { link } from "./core/widgets.js";
import { readNetworks } from "./data/networks.js";
import { showHeader, titleOf } from "./header.js";
import { mount as clusters } from "./views/events/clusters.js";
import { mount as events } from "./views/events/events.js";
import { mount as map } from "./views/map/map.js";
import { mount as network } from "./views/network/network.js";
import { mount as flows } from "./views/operations/flows.js";
import { mount as importing } from "./views/operations/import.js";
import { mount as jobs } from "./views/operations/jobs.js";
import { mount as run } from "./views/operations/run.js";
import { mount as silent } from "./views/operations/silent.js";
import { mount as search } from "./views/search.js";
import { mount as station } from "./views/station/station.js";

const OF_A_NETWORK = new Map(
  Object.entries({ map, station, search, network, events, "events/clusters": clusters, "operations/silent": silent }),
);
const OF_THE_SERVER = new Map(
  Object.entries({
    "operations/import": importing,
    "operations/run": run,
    "operations/jobs": jobs,
    "operations/flows": flows,
  }),
);

const root = document.querySelector("main");
const nextView = succession(new AbortController().signal);
let [isKnown, lastView, focused] = [false, null, null];

/** What stands in the way of a view that needs epochs. */
function obstacle(page) {
  const [wanted, importLink] = [
    page.parameters.network,
    link("Import files", page.href("operations/import"), { class: "button primary" }),
  ];
  if (!page.networks.length)
    return notice("There is no network yet. Import some files, or try `groundstate demo`.", importLink);
  if (!page.network) return notice(`There is no network ${wanted}. Choose another at the top of the page.`);
  return (
    !page.network.span && notice(`The network ${wanted} has no epochs yet. This page opens when they come.`, importLink)
  );
}

async function settle(page) {
  page.networks = await readNetworks(page.signal);
  const wanted = page.parameters.network ?? (page.networks.find((one) => one.span) ?? page.networks[0])?.id;
  page.network = page.networks.find((one) => one.id === wanted) ?? null;
  page.remember({ network: wanted });
}

const nameOf = (control) =>
  control.ariaLabel ??
  (control.closest("label")?.querySelector("span") ?? control.closest("label") ?? control).textContent;

/** Gives the function that puts the focus back, once the view has been drawn afresh. */
function keepFocus(page) {
  const [old, isSame] = [document.activeElement, page.view === lastView];
  lastView = page.view;
  if (!isSame) focused = null;
  else if (old.matches("main :is(select, input, button)")) focused = { tag: old.tagName, name: nameOf(old) };
  return () => {
    const same = focused && [...root.querySelectorAll(focused.tag)].find((one) => nameOf(one) === focused.name);
    focused = null;
    if (document.activeElement === document.body) (same ?? root).focus({ preventScroll: true });
  };
}

function show() {
  const page = new Page(root, nextView(), show);
  const refocus = keepFocus(page);
  if (page.view === "operations") page.view = "operations/import";
  const [slot, waiting] = [new Slot(page.signal), new Slot(page.signal)];
  const sheet = h("div", { class: "sheet" }, slot.element, waiting.element);
  for (const open of document.querySelectorAll("dialog")) open.close();
  page.show(sheet);
  if (!document.querySelector("nav")) showHeader(page);
  slot.load("Loading", async () => {
    if (!isKnown) await identify();
    isKnown = true;
    await settle(page);
    showHeader(page);
    document.title = [page.parameters.station, titleOf(page), page.network?.id, "Groundstate"]
      .filter(Boolean)
      .join(" · ");
    const mount = OF_A_NETWORK.get(page.view) ?? OF_THE_SERVER.get(page.view);
    if (!mount) return notice("There is no such view.", link("Go to the map", page.href("map")));
    const blocked = OF_A_NETWORK.has(page.view) && obstacle(page);
    if (blocked) {
      waiting.keep("", 2000, () => settle(page).then(() => obstacle(page) || page.reload()));
      return blocked;
    }
    try {
      await mount(page);
    } catch (error) {
      page.show(sheet);
      throw error;
    }
    refocus();
  });
}

root.addEventListener("click", followWithTicket);
window.addEventListener("hashchange", () => {
  window.scrollTo(0, 0);
  show();
});
show();
