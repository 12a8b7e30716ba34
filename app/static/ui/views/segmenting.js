// Giving stations their models.

import { call } from "../core/api.js";
import { path } from "../core/http.js";
import { compute } from "../core/jobs.js";
import { caveats, notice, Slot } from "../core/slot.js";
import { button } from "../core/widgets.js";

/** A station's first model is active at once. Any other takes the role write, and is activated only if `replace`. */
export async function train(inputs, task, replace = false) {
  const result = await compute("train", inputs, task);
  for (const model of result.models.filter((one) => replace && !one.active)) {
    await call(path`models/${model.id}`, { method: "PATCH", role: "write", json: { active: true } });
  }
  return result;
}

export function offerToSegment(page) {
  const slot = new Slot(page.signal);
  const segment = () =>
    slot.act("Fitting a model to each station", async (task) => {
      const result = await train({ series: { network: page.network.id } }, task);
      if (result.skipped.length) return [caveats(result), button("Show the states", page.reload, { class: "primary" })];
      page.reload();
    });
  slot.show(
    notice(
      "No station has a model yet, so there are no states to show.",
      button("Segment the network", segment, { class: "primary" }),
    ),
  );
  return slot.element;
}
