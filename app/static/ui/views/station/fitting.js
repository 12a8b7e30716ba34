// The controls that fit a new model to a station, and make it the active one.

import { period } from "../../core/time.js";
import { button, choice, labelled } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { row } from "../../widgets/layout.js";
import { caveats } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { trainModels } from "../shared/segmenting.js";

const STATE_COUNTS = [["auto", "As needed"], 1, 2, 3, 4, 5, 6, 8, 10];

/** Makes the controls. A faster series than a daily one is fitted as far as `view` shows it. `onFitted()` follows. */
export function fittingControls(page, station, view, onFitted) {
  const { network } = page;
  const slot = new Slot(page.signal);
  const statesChoice = choice(STATE_COUNTS, "auto");

  async function fit(task) {
    // The rate, the seasons and the decays of a daily station can only be told from its whole record.
    const datetime = network.isDaily ? undefined : period(view.from, view.to);
    const series = { network: network.id, stations: [station.station], datetime };
    const states = statesChoice.value === "auto" ? "auto" : Number(statesChoice.value);
    const result = await trainModels({ series, states }, task, { activate: true });
    onFitted();
    return caveats(result);
  }

  const label = network.isDaily ? "Segment the whole record" : "Segment what is shown";
  const fitButton = button(label, () => slot.act("Fitting", fit), { class: "primary" });
  return h("div", {}, row(labelled("States", statesChoice), fitButton), slot.element);
}
