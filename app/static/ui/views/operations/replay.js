// The form that plays a stored network into a new one, as if it were live, with a chain that detects earthquakes.

import { Problem, path } from "../../api/http.js";
import { call } from "../../api/requests.js";
import { requireRole } from "../../api/sign-in.js";
import { Draft } from "../../core/draft.js";
import { startChain } from "../../data/chains.js";
import { readNetworks } from "../../data/networks.js";
import { choice, form, labelled, link, submitButton } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { card, row } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";

const SPEEDS = [1, 2, 5, 10, 30].map((speed) => [speed, `${speed}×`]);

export function replayCard(page) {
  const original = page.network;
  if (!canBeReplayed(original)) return card("Replay", otherNetworksNotice(page));
  // The id leaves room for the chain's, which is longer.
  const idField = h("input", { required: true, pattern: "[a-z0-9_\\-]{1,44}", value: unusedId(page) });
  const speedChoice = choice(SPEEDS, 1);
  const slot = new Slot(page.signal);
  const draft = new Draft("replay", original.id);
  draft.follow({ id: idField, speed: speedChoice });

  async function start() {
    const id = idField.value;
    await startReplay(original, id, Number(speedChoice.value), page.signal);
    draft.forget();
    const watchLink = (label, view) => link(label, page.href(view, { network: id }), { class: "button" });
    return notice(
      `${id} is playing, with a chain that detects earthquakes.`,
      watchLink("Watch the map", "map"),
      watchLink("Watch the events", "events"),
    );
  }

  const fields = row(
    labelled("Into a new network", idField),
    labelled("Speed", speedChoice),
    submitButton("Start the replay"),
  );
  const replayForm = form(() => slot.act("Starting", start), fields);
  return card(`Replay ${original.id}`, replayForm, slot.element);
}

const canBeReplayed = (network) => network?.span && network.isHighRate;

function otherNetworksNotice(page) {
  const links = page.networks
    .filter(canBeReplayed)
    .map(({ id }) => link(id, page.href(page.view, { network: id }), { class: "button" }));
  if (links.length) return notice("Only a high-rate network can be replayed. Choose one.", ...links);
  const importLink = link("Import files", page.href("operations/import"), { class: "button" });
  return notice("Only a high-rate network can be replayed, and there is none.", importLink);
}

function unusedId({ network, networks }) {
  const stem = `${network.id.slice(0, 30)}-replay`;
  const usedIds = new Set(networks.map(({ id }) => id));
  let id = stem;
  for (let number = 2; usedIds.has(id); number++) id = `${stem}${number}`;
  return id;
}

async function startReplay(original, id, speed, signal) {
  await requireRole("admin"); // at once, so that no network is made for a source that is then refused
  const networks = await readNetworks(signal);
  const hasEpochs = networks.some((network) => network.id === id && network.span);
  if (hasEpochs) throw new Problem(409, `The network ${id} has epochs already. Name a new one.`);
  const description = { title: `Replay of ${original.id}`, simulated: original.simulated, quantity: original.quantity };
  await call(path`networks/${id}`, { method: "PUT", role: "write", json: description });
  const source = { id, type: "replay", network: id, series: { network: original.id }, speed };
  await call("sources", { method: "POST", role: "admin", json: source });
  await startChain("detect-earthquakes", { id }, "earliest");
}
