// The dashboard's entry point. It shows the view that the address names, and shows it afresh when the address changes.
//
// A view is a function that takes a Page and draws into it. To add one, list it below.

import { followWithTicket } from "./api/requests.js";
import { identify } from "./api/token.js";
import { rememberFocus } from "./core/focus.js";
import { Page } from "./core/page.js";
import { SECOND } from "./core/time.js";
import { signalSeries } from "./core/timing.js";
import { readNetworks } from "./data/networks.js";
import { sectionTitle, showHeader } from "./header.js";
import { mountClusters } from "./views/events/clusters.js";
import { mountEvents } from "./views/events/events.js";
import { mountMap } from "./views/map/map.js";
import { mountNetwork } from "./views/network/network.js";
import { mountChainEditor } from "./views/operations/chain-editor.js";
import { mountFlows } from "./views/operations/flows.js";
import { mountHealth, mountSilentStations } from "./views/operations/health.js";
import { mountImport } from "./views/operations/import.js";
import { mountJobs } from "./views/operations/jobs.js";
import { mountRun } from "./views/operations/run.js";
import { mountScheduleEditor } from "./views/operations/schedule-editor.js";
import { mountSchedules } from "./views/operations/schedules.js";
import { mountSinks } from "./views/operations/sinks.js";
import { mountWorkflowEditor } from "./views/operations/workflow-editor.js";
import { mountWorkflows } from "./views/operations/workflows.js";
import { mountOverview } from "./views/overview/overview.js";
import { mountSearch } from "./views/search/search.js";
import { mountComparison } from "./views/station/compare/compare.js";
import { mountStation } from "./views/station/station.js";
import { link } from "./widgets/controls.js";
import { noData } from "./widgets/data-states.js";
import { sheet } from "./widgets/layout.js";
import { notice } from "./widgets/notices.js";
import { Slot } from "./widgets/slot.js";

const VIEWS_OF_A_NETWORK = new Map([
  ["overview", mountOverview],
  ["map", mountMap],
  ["station", mountStation],
  ["station/compare", mountComparison],
  ["search", mountSearch],
  ["network", mountNetwork],
  ["events", mountEvents],
  ["events/clusters", mountClusters],
  ["operations/health", mountHealth],
]);
const VIEWS_OF_THE_SERVER = new Map([
  ["operations/import", mountImport],
  ["operations/run", mountRun],
  ["operations/jobs", mountJobs],
  ["operations/schedules", mountSchedules],
  ["operations/schedule", mountScheduleEditor],
  ["operations/workflows", mountWorkflows],
  ["operations/workflow", mountWorkflowEditor],
  ["operations/flows", mountFlows],
  ["operations/chain", mountChainEditor],
  ["operations/sinks", mountSinks],
  ["operations/silent", mountSilentStations],
]);
const MOST_OFFERED_NETWORKS = 5;
const EMPTY_NETWORK_POLL = 2 * SECOND;

const root = document.querySelector("main");
const nextViewSignal = signalSeries(new AbortController().signal);
let isCallerKnown = false;

function showView() {
  const page = new Page(root, nextViewSignal(), showView);
  const restoreFocus = rememberFocus(page);
  if (page.view === "operations") page.view = "operations/import";
  for (const openDialog of document.querySelectorAll("dialog")) openDialog.close();

  const loading = new Slot(page.signal);
  const waiting = new Slot(page.signal);
  const placeholder = sheet(loading.element, waiting.element);
  page.show(placeholder);
  if (!document.querySelector("nav")) showHeader(page);
  loading.load("Loading", async () => {
    await preparePage(page);
    const mount = VIEWS_OF_A_NETWORK.get(page.view) ?? VIEWS_OF_THE_SERVER.get(page.view);
    if (!mount) return notice("There is no such view.", link("Go to the map", page.href("map")));
    const lackOfEpochs = VIEWS_OF_A_NETWORK.has(page.view) && noEpochsNotice(page);
    if (lackOfEpochs) {
      waiting.poll("", EMPTY_NETWORK_POLL, () => reloadOnceEpochsCome(page));
      return lackOfEpochs;
    }
    try {
      await mount(page);
    } catch (error) {
      page.show(placeholder); // which shows the error
      throw error;
    }
    restoreFocus();
  });
}

/** Learns the caller's role and the networks, and shows the header and the title. */
async function preparePage(page) {
  if (!isCallerKnown) await identify();
  isCallerKnown = true;
  await chooseNetwork(page);
  showHeader(page);
  const titleParts = [page.parameters.station, sectionTitle(page), page.network?.id, "Groundstate"];
  document.title = titleParts.filter(Boolean).join(" · ");
}

/** Gives the page the network that its address names, or else the first that has epochs. */
async function chooseNetwork(page) {
  page.networks = await readNetworks(page.signal);
  const defaultNetwork = page.networks.find((network) => network.span) ?? page.networks[0];
  const id = page.parameters.network ?? defaultNetwork?.id;
  page.network = page.networks.find((network) => network.id === id) ?? null;
  page.remember({ network: id });
}

/** Says why the page's network has no epochs to show. Returns null if it has some. */
function noEpochsNotice(page) {
  const id = page.parameters.network;
  const importLink = link("Import files", page.href("operations/import"), { class: "button primary" });
  if (!page.networks.length) {
    return noData("There is no network yet. Import some files, or try `groundstate demo`.", importLink);
  }
  if (!page.network) {
    const others = page.networks.slice(0, MOST_OFFERED_NETWORKS).map((other) => openLink(page, other));
    return noData(`There is no network ${id}. Choose another, here or at the top of the page.`, others);
  }
  if (!page.network.span) {
    return noData(`The network ${id} has no epochs yet. This page opens when they come.`, importLink);
  }
  return null;
}

const openLink = (page, { id }) => link(`Open ${id}`, page.href(page.view, { network: id }), { class: "button" });

async function reloadOnceEpochsCome(page) {
  await chooseNetwork(page);
  if (!noEpochsNotice(page)) page.reload();
}

root.addEventListener("click", followWithTicket);
window.addEventListener("hashchange", () => {
  window.scrollTo(0, 0);
  showView();
});
showView();
