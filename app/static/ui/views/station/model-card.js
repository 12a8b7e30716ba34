// The card of a station's stored model, whose states colour the chart and the map, and the controls that train another.

import { counted } from "../../core/formatting.js";
import { instant, period } from "../../core/time.js";
import { readModel } from "../../data/models.js";
import { button, choice, labelled } from "../../widgets/controls.js";
import { notAnalysed, stale } from "../../widgets/data-states.js";
import { fill, h } from "../../widgets/dom.js";
import { card, hint, row, stack } from "../../widgets/layout.js";
import { caveats } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { trainModels } from "../shared/segmenting.js";
import { modelSummary } from "./model.js";

const STATE_COUNTS = [["auto", "As needed"], 1, 2, 3, 4, 5, 6, 8, 10];
const PURPOSE = "The map and the chains use its states. It stays as it is until you segment again.";

/** Has the card's `element`, and `advice`, which says if the model needs retraining. */
export class ModelCard {
  #known = { runs: null, fit: null, decisions: [] };
  #modelId; // undefined until the states have come, and null if the station has no model
  #model = null;
  #hasDecidedSinceTraining = false; // which also tells of a decision that was undone, and so is in no list
  #purpose = hint(PURPOSE);
  #warning = h("div");
  #statesChoice = choice(STATE_COUNTS, "auto");

  /** `onModel(model)` is called with the station's model, or with null. */
  constructor(page, chart, onModel) {
    Object.assign(this, { network: page.network, chart, onModel });
    this.modelSlot = new Slot(page.signal);
    this.adviceSlot = new Slot(page.signal);
    this.advice = stack(this.#warning, this.adviceSlot.element);
    const slot = new Slot(page.signal);
    const label = page.network.isDaily ? "Segment the whole record" : "Segment what is shown";
    const controls = row(
      labelled("States", this.#statesChoice),
      button(label, () => this.segment(slot), { class: "primary" }),
    );
    this.element = card("Stored model", this.#purpose, controls, slot.element, this.modelSlot.element);
  }

  /** Takes any of the station's `runs`, its `fit` and its `decisions`. */
  show(changes) {
    Object.assign(this.#known, changes);
    const { runs } = this.#known;
    if (runs && runs.model !== this.#modelId) this.#loadModel(runs.model);
    this.#advise();
  }

  /** Call this when a decision has been made, changed or taken back. */
  noteDecision() {
    this.#hasDecidedSinceTraining = true;
  }

  /** Trains a model and makes it the active one, with the progress in a slot. */
  segment(slot) {
    const { network, chart } = this;
    // The rate, the seasons and the decays of a daily station can only be told from its whole record.
    const datetime = network.isDaily ? undefined : period(chart.view.from, chart.view.to);
    const series = { network: network.id, stations: [chart.station.station], datetime };
    const states = this.#statesChoice.value === "auto" ? "auto" : Number(this.#statesChoice.value);
    slot.act("Segmenting", async (task) => {
      const result = await trainModels({ series, states }, task, { activate: true });
      this.#hasDecidedSinceTraining = false;
      chart.reloadStates();
      return caveats(result);
    });
  }

  #loadModel(id) {
    this.#modelId = id;
    this.#model = null;
    this.modelSlot.load("Loading the model", async ({ signal }) => {
      const model = id ? await readModel(id, signal) : null;
      this.#model = model;
      this.#advise();
      this.onModel(model);
      return model
        ? modelSummary(this.network, model)
        : notAnalysed("It has no model yet, so its epochs have no states.");
    });
  }

  /** Says why the model needs retraining, if it does. The server checks decisions only for models with a history. */
  #advise() {
    const { runs, fit, decisions } = this.#known;
    const model = this.#model;
    const hasNewerDecision = model && decisions.some(({ updated }) => updated > instant(model.created));
    const isOutdated = model && (hasNewerDecision || this.#hasDecidedSinceTraining);
    const reason = isOutdated ? "the decisions have changed since it was trained" : runs?.warnings.join("; ");
    const text = `The model needs retraining: ${reason}. The states here and on the map are still its own.`;
    const retrain = button("Segment again", () => this.segment(this.adviceSlot));
    fill(this.#warning, reason && stale(text, retrain));
    fill(this.#purpose, PURPOSE, fit && runs?.model && ` ${agreementText(runs, fit)}`);
  }
}

function agreementText(runs, fit) {
  const countMissing = (times, others) => times.filter((time) => !others.includes(time)).length;
  const lacking = countMissing(fit.changed, runs.changed);
  const extra = countMissing(runs.changed, fit.changed);
  if (!lacking && !extra) return "It has the same changes as the trajectory.";
  const differences = [
    lacking > 0 && `lacks ${counted(lacking, "change")} of the trajectory`,
    extra > 0 && `has ${counted(extra, "change")} that the trajectory does not`,
  ];
  return `It ${differences.filter(Boolean).join(", and ")}.`;
}
