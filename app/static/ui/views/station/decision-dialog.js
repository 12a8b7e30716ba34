// The dialog in which a decision is made or changed.

import { DAY } from "../../core/time.js";
import { saveDecision } from "../../data/decisions.js";
import { button, form, labelled, submitButton } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { dialog, hint, row } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { timeField } from "../../widgets/time-field.js";
import { DialogDraft } from "../shared/dialog-draft.js";

const LONGEST_NOTE = 2000; // characters
const WORDING = {
  force: { title: "Force a step", effect: "Every analysis will fit a step at this time." },
  forbid: {
    title: "Forbid a change",
    effect: "No analysis will find a change here, or fit a logged step. For bad data, mask the span instead.",
  },
  mask: { title: "Mask a span", effect: "Every analysis will leave these epochs out. They stay stored." },
};

/** Returns the decision whose dialog was left with something typed, or null. */
export const interruptedDecision = (page) => new DialogDraft(page, "decision").interrupted;

/**
 * Opens the dialog for a stored decision, or for a new one, {station, action, time, end}. A time that is null has to be
 * typed. `onSaved(decision)` is called with it once it is stored.
 */
export function editDecision(page, decision, onSaved) {
  const { network } = page;
  const edited = { ...decision };
  const noteField = h("textarea", { rows: 2, maxlength: LONGEST_NOTE }, decision.note);
  const slot = new Slot(page.signal);
  const draft = new DialogDraft(page, "decision");
  const timeFields = {};

  function fieldOf(label, name, timeOfDay) {
    const setTime = (time) => {
      edited[name] = time;
    };
    const field = timeField(label, network.interval, setTime, timeOfDay);
    field.element.required = true;
    if (decision[name] !== null) field.show(decision[name]);
    timeFields[name] = field.element;
    return labelled(`${label}, UTC`, field.element);
  }

  function close() {
    draft.forget();
    element.close();
  }

  function restoreDraft() {
    const suggestions = new Map(Object.values(timeFields).map((field) => [field, field.value]));
    const key = decision.id ?? decision.action;
    draft.follow(element, { subject: decision, key, fields: { ...timeFields, note: noteField } });
    // A time that was not typed over keeps what the field does not show of it.
    for (const [field, suggestion] of suggestions) {
      if (field.value !== suggestion) field.dispatchEvent(new Event("change"));
    }
  }

  function save() {
    if (slot.isBusy) return;
    slot.act("Saving", async () => {
      const stored = await saveDecision(network.id, { ...edited, note: noteField.value.trim() });
      close();
      onSaved(stored);
    });
  }

  const isSpan = decision.action === "mask" || decision.end !== null;
  const times = isSpan ? [fieldOf("From", "time", 0), fieldOf("To", "end", DAY - 1)] : fieldOf("Time", "time");
  const cancel = button("Cancel", close);
  const { title, effect } = WORDING[decision.action];
  const element = dialog(
    `${title} of ${decision.station}`,
    hint(effect),
    form(save, row(times), labelled("Note", noteField), slot.element, row(submitButton("Save"), cancel)),
  );
  restoreDraft();
}
