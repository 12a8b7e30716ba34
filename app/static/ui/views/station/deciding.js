// Stores a station's decisions, says what each did to the fit, and offers to undo it.

import { counted } from "../../core/formatting.js";
import { instant } from "../../core/time.js";
import { perYear } from "../../data/change-text.js";
import { decisionName, deleteDecision, saveDecision } from "../../data/decisions.js";
import { confirmed } from "../../widgets/confirmation.js";
import { button, signButton } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";
import { row } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { editDecision, interruptedDecision } from "./decision-dialog.js";

/** Its `element` is the bar at the foot of the window, which tells of the last decision. */
export class Deciding {
  #slot;
  #undo = null;

  /** `fitting` is the StationFit. `onChange()` is called whenever the stored decisions have changed. */
  constructor(page, station, fitting, onChange) {
    Object.assign(this, { page, network: page.network, station, fitting, onChange });
    this.#slot = new Slot(page.signal);
    const close = signButton("×", "Close", () => this.#close());
    const attributes = { class: "outcome", role: "group", "aria-label": "The last decision", tabindex: -1 };
    this.element = h("div", attributes, this.#slot.element, close);
    document.addEventListener("keydown", (event) => this.#onKey(event), { signal: page.signal });
  }

  /** Stores a new decision, {action, time, end}, at once. */
  make(decision) {
    this.#act("Saving", async () => {
      const stored = await saveDecision(this.network.id, { station: this.station.station, ...decision });
      return this.#reportSaved(stored);
    });
  }

  /** Opens the dialog for a stored decision, or for a new one. */
  edit(decision) {
    const onSaved = (stored) => this.#act("Saving", () => this.#reportSaved(stored, decision.id && decision));
    editDecision(this.page, { station: this.station.station, ...decision }, onSaved);
  }

  /** Opens the dialog again, if it was left with something typed. */
  resume() {
    const decision = interruptedDecision(this.page);
    if (decision) this.edit(decision);
  }

  /** Deletes a stored decision, if the user agrees. */
  async takeBack(decision) {
    const { author, note } = decision;
    const name = decisionName(decision, this.network.interval);
    const losses = [
      `The decision${author ? ` by ${author}` : ""}, which every analysis obeys`,
      note && `Its note: “${note}”`,
    ];
    if (await confirmed(`Take back ${name} at ${decision.station}?`, losses, "Take it back")) this.#delete(decision);
  }

  #delete(decision) {
    this.#act("Taking it back", async () => {
      await deleteDecision(this.network.id, decision.id);
      return this.#report(`Took back ${decisionName(decision, this.network.interval)}.`);
    });
  }

  #restore(decision) {
    this.#act("Undoing", async () => {
      await saveDecision(this.network.id, decision);
      return this.#report(`Put back ${decisionName(decision, this.network.interval)}.`);
    });
  }

  #act(label, work) {
    this.#undo = null;
    this.#slot.act(label, work);
    this.element.focus({ preventScroll: true }); // so that Undo is the next stop
  }

  /** `earlier` is what the decision was before, if it is not new. */
  #reportSaved(stored, earlier) {
    this.#undo = () => (earlier ? this.#restore(earlier) : this.#delete(stored));
    const buttons = row(
      button("Undo", this.#undo, { class: "primary", title: "Ctrl+Z" }),
      button("Edit or add a note", () => this.edit(stored)),
    );
    return [this.#report(`Stored ${decisionName(stored, this.network.interval)}.`, stored), buttons];
  }

  /** Has all read and fitted again. Returns the text that says what was done, and soon what that did. */
  #report(text, decision) {
    const { fitting, network } = this;
    const effect = h("span", {}, network.isDaily && "Fitting again…");
    const before = fitting.isBusy ? null : fitting.fit;
    this.onChange();
    fitting.update().then((isFitted) => {
      fill(effect, isFitted && [stepText(network, fitting.fit, decision), effectText(network, before, fitting.fit)]);
    });
    return h("p", { role: "status" }, h("b", {}, text), " ", effect);
  }

  #close() {
    this.#undo = null;
    this.#slot.show();
    this.element.parentElement.querySelector(".chart:not(.band)").focus({ preventScroll: true });
  }

  #onKey(event) {
    const isUndoKey = (event.ctrlKey || event.metaKey) && event.key === "z";
    if (!isUndoKey || !this.#undo || event.target.closest("input, textarea, dialog")) return;
    event.preventDefault();
    this.#undo();
  }
}

/** Says how large a forced step has come out. */
function stepText({ unit, interval }, fit, decision) {
  if (decision?.action !== "force") return null;
  const step = fit.steps.find(
    ({ origin, time }) => origin === "given" && Math.abs(instant(time) - decision.time) < interval,
  );
  if (!step) return "It could not be fitted, since it needs epochs of its own on both sides. ";
  const sizes = fit.channels.map(
    (name, channel) => `${name} ${unit.format(step.offset[channel], step.sigma[channel])}`,
  );
  return `${unit.label("Step")}: ${sizes.join(", ")}. `;
}

/** Says how the rate and the number of changes differ between two fits. The first may be null. */
function effectText({ unit }, before, after) {
  const rates = after.channels.map((name, channel) => {
    const rateIn = (fit, place) => unit.format(fit.rate[place], fit.rate_sigma[place], 2);
    const now = rateIn(after, channel);
    const earlier = before?.channels.includes(name) && rateIn(before, before.channels.indexOf(name));
    if (earlier === now) return `${name} stays ${now}`;
    return earlier ? `${name} ${earlier} → ${now}` : `${name} ${now}`;
  });
  const hasOtherCount = before && before.changes.length !== after.changes.length;
  const count = hasOtherCount
    ? ` It now has ${counted(after.changes.length, "change")}, and had ${before.changes.length}.`
    : "";
  return `Rate (${perYear(unit)}): ${rates.join("; ")}.${count}`;
}
