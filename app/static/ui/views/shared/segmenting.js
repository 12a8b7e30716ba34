// Fits models to stations, and offers to do so for a network that has none.

import { path } from "../../api/http.js";
import { compute } from "../../api/jobs.js";
import { call } from "../../api/requests.js";
import { button } from "../../widgets/controls.js";
import { notAnalysed } from "../../widgets/data-states.js";
import { caveats } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";

/** Runs `train`. A station's first model is active at once. A later one needs `activate`, and the role `write`. */
export async function trainModels(inputs, task, { activate = false } = {}) {
  const result = await compute("train", inputs, task);
  if (activate) {
    for (const model of result.models.filter(({ active }) => !active)) {
      await call(path`models/${model.id}`, { method: "PATCH", role: "write", json: { active: true } });
    }
  }
  return result;
}

/** Makes the notice that the network has no models, with a button that fits them. */
export function offerToSegment(page) {
  const slot = new Slot(page.signal);

  async function fitAll(task) {
    const result = await trainModels({ series: { network: page.network.id } }, task);
    if (result.skipped.length) return [caveats(result), button("Show the states", page.reload, { class: "primary" })];
    page.reload();
  }

  const start = () => slot.act("Fitting a model to each station", fitAll);
  const startButton = button("Segment the network", start, { class: "primary" });
  slot.show(notAnalysed("No station has a model yet, so there are no states to show.", startButton));
  return slot.element;
}
