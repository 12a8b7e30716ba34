// The network's events, the newest first, as they come.

import { get } from "../../core/api.js";
import { fill, h, refill } from "../../core/dom.js";
import { path } from "../../core/http.js";
import { compute } from "../../core/jobs.js";
import { count } from "../../core/numbers.js";
import { caveats, notice, Slot, warning } from "../../core/slot.js";
import { succession } from "../../core/timing.js";
import { button, choice, labelled, link } from "../../core/widgets.js";
import { causeText, eventTitle, magnitudeText, readEvents, timed } from "../../data/events.js";
import { followNetwork } from "../../data/live.js";
import { flat, isFed, knownStations } from "../../data/networks.js";
import { EVENT_TABS, tabs } from "../tabs.js";
import { eventBadges, whenOf } from "./description.js";
import { eventDetail } from "./detail.js";

const PAGE = 25;
const KINDS = [
  ["", "All"],
  ["earthquake", "Earthquakes"],
  ["network-change", "Network changes"],
  ["coincident-changes", "Coincident changes"],
  ["range-exceedance", "Ranges exceeded"],
];

/** The newest of a live network, and the strongest of any other. An earthquake comes before the changes that it makes. */
function foremost(events, isLive) {
  const strength = (event) => (isLive ? 0 : (event.magnitude ?? event.score ?? 0));
  const rank = (event) => ({ earthquake: 1, planted: -1 })[event.kind] ?? 0;
  return events.toSorted((one, other) => rank(other) - rank(one) || strength(other) - strength(one))[0];
}

function offerToFind(page, found) {
  const [{ network }, slot] = [page, new Slot(page.signal)];
  const [process, label] = network.isFast
    ? ["detect-earthquakes", "Detect earthquakes"]
    : ["network-changes", "Scan for events"];
  const find = () =>
    slot.act("Going through the stored epochs", async (task) => {
      const result = await compute(process, { series: { network: network.id }, save: true }, task, "write");
      found();
      return [notice(`It found ${count(result.events.length, "event")}.`), caveats(result)];
    });
  return h("div", { class: "stack" }, button(label, find, { title: "In all the stored epochs" }), slot.element);
}

export async function mount(page) {
  const { network, parameters, signal } = page;
  const [stations, isLive] = await Promise.all([knownStations(network, signal), isFed(network, signal)]);
  const [list, detail, watching, announcer] = [
    h("div", { class: "stack" }),
    h("div", { class: "stack" }),
    new Slot(signal),
    h("p", { class: "unseen", role: "status" }),
  ];
  const lost = h("div");
  const nextDetail = succession(signal);
  let [limit, shown, newest, isBusy, isDue] = [PAGE, null, undefined, false, false];

  const choose = (event) => {
    page.remember({ id: event?.id });
    fill(lost);
    if (event) detail.scrollIntoView({ block: "nearest" });
    refresh();
  };
  const entry = (event) => {
    const about =
      event.kind === "earthquake" ? event.earthquake && `USGS ${magnitudeText(event.earthquake)}` : causeText(event);
    const label = [
      h("b", {}, eventTitle(event)),
      " ",
      eventBadges(event),
      h("small", {}, [whenOf(network, event), about].filter(Boolean).join(" · ")),
    ];
    return h(
      "li",
      {},
      button(label, () => choose(event), { "aria-pressed": String(event.id === shown?.id), "data-key": event.id }),
    );
  };
  const older = () => {
    limit += 4 * PAGE;
    refresh();
  };

  async function read(id) {
    try {
      return timed(flat(await get(path`collections/events/items/${id}`, {}, signal)));
    } catch (error) {
      if (error.status !== 404) throw error;
      fill(lost, warning(`There is no event ${id}. It may have been deleted; choose one from the list.`));
      if (parameters.id === id) page.remember({ id: null });
    }
  }

  async function show() {
    const { items, after } = await readEvents({ network: network.id, kind: parameters.kind, limit }, signal);
    // With none chosen, each new earthquake takes the place of the last.
    const { id } = parameters;
    const chosen = id && (items.find((one) => one.id === id) ?? (await read(id)));
    const event = chosen || foremost(items, isLive);
    if (event && event.network !== network.id) return page.change({ network: event.network });
    if (event && event.id === shown?.id) shown.update(event);
    else if (event) shown = { id: event.id, update: eventDetail(page, detail, stations, event, nextDetail()) };
    else if (shown !== undefined) {
      nextDetail();
      shown = undefined;
      const waiting = isLive ? "Each will appear here as it is found." : "Look for some in what is stored.";
      fill(detail, notice(`No event of this kind is stored for ${network.id}. ${waiting}`));
    }
    if (newest !== undefined && items[0] && items[0].id !== newest) fill(announcer, `New: ${eventTitle(items[0])}`);
    newest = items[0]?.id ?? null;
    refill(
      list,
      chosen && isLive && button("Follow the newest", () => choose(null)),
      h("ul", { class: "choices" }, items.map(entry)),
      after && button("Older", older),
    );
  }

  // Updates come each second; those that come during one load are answered by one more.
  async function catchUp() {
    isDue = true;
    if (isBusy) return;
    isBusy = true;
    try {
      while (isDue) {
        isDue = false;
        await show();
      }
    } finally {
      isBusy = false;
    }
  }
  const refresh = () => catchUp().catch(() => watching.keep("Loading events", 5000, catchUp));

  const receive = ({ events, revisions }) => (events.length || revisions?.length) && refresh();
  const filters = [network.isFast ? "detect-earthquakes" : "network-changes"];
  const kinds = labelled(
    "Kind",
    choice(KINDS, parameters.kind, (kind) => page.change({ kind, id: null })),
  );
  const side = h(
    "aside",
    { class: "card" },
    kinds,
    isLive && followNetwork(page, { filters, receive, missed: refresh }, signal),
    watching.element,
    lost,
    list,
    offerToFind(page, refresh),
    !isLive && network.isFast && link("Replay this network live", page.href("operations/flows")),
    announcer,
  );
  page.show(h("div", { class: "sheet wide" }, tabs(page, EVENT_TABS), h("div", { class: "listed" }, side, detail)));
  // Events that a process stores, and matches in the catalogue, come on no topic of this network.
  watching.keep("Loading events", 5000, catchUp);
}
