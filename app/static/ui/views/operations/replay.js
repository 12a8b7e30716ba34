// Playing a stored network into a new one, as if it were live.

import { need } from "../../core/access.js";
import { call } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { Problem, path } from "../../core/http.js";
import { notice, Slot } from "../../core/slot.js";
import { card, choice, form, hint, labelled, link, row } from "../../core/widgets.js";
import { startChain } from "../../data/live.js";
import { readNetworks } from "../../data/networks.js";

const SPEEDS = [1, 2, 5, 10, 30].map((speed) => [speed, `${speed}×`]);

export function replayForm(page) {
  const { network: original, signal } = page;
  if (!original?.span || !original.isFast)
    return card("Replay", hint("Choose a high-rate network at the top of the page to replay it."));
  const free = (number) => `${original.id.slice(0, 30)}-replay${number > 1 ? number : ""}`;
  let number = 1;
  while (page.networks.some(({ id }) => id === free(number))) number++;
  const name = h("input", { required: true, pattern: "[a-z0-9_\\-]{1,44}", value: free(number) });
  const [speed, slot] = [choice(SPEEDS, 1), new Slot(signal)];
  const start = () =>
    slot.act("Starting", async () => {
      const id = name.value;
      await need("admin");
      if ((await readNetworks(signal)).some((one) => one.id === id && one.span))
        throw new Problem(409, `The network ${id} has epochs already. Name a new one.`);
      await call(path`networks/${id}`, {
        method: "PUT",
        role: "write",
        json: { title: `Replay of ${original.id}`, simulated: original.simulated, quantity: original.quantity },
      });
      await call("sources", {
        method: "POST",
        role: "admin",
        json: { id, type: "replay", network: id, series: { network: original.id }, speed: Number(speed.value) },
      });
      await startChain("detect-earthquakes", { id }, "earliest");
      const watch = (label, view) => link(label, page.href(view, { network: id }), { class: "button" });
      return notice(
        `${id} is playing, with a chain that detects earthquakes.`,
        watch("Watch the map", "map"),
        watch("Watch the events", "events"),
      );
    });
  return card(
    `Replay ${original.id}`,
    form(
      start,
      row(
        labelled("Into a new network", name),
        labelled("Speed", speed),
        h("button", { class: "primary" }, "Start the replay"),
      ),
    ),
    slot.element,
  );
}
