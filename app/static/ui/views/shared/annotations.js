// Shows an annotation, and the dialog in which one is written.

import { formatPeriod } from "../../core/time.js";
import { deleteAnnotation, saveAnnotation } from "../../data/annotations.js";
import { confirmed } from "../../widgets/confirmation.js";
import { button, commaSeparated, form, labelled, submitButton } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { badge, dialog, hint, row } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { DialogDraft } from "./dialog-draft.js";

const LONGEST_QUOTE = 200; // characters

export const annotationText = ({ text, tags }) => [h("span", { class: "note" }, text), tags.map((tag) => badge(tag))];

/** Opens the dialog again, if it was left with something typed. */
export function resumeAnnotation(page, onChange) {
  const annotation = new DialogDraft(page, "annotation").interrupted;
  if (annotation) editAnnotation(page, annotation, onChange);
}

/**
 * Opens the dialog for a stored annotation, or for a new one, {network, station, from, to}.
 * `onChange()` is called once it has been saved or deleted.
 */
export function editAnnotation(page, annotation, onChange) {
  const textField = h("textarea", { rows: 4, required: true, maxlength: 20_000 }, annotation.text);
  const tagsField = h("input", { value: annotation.tags?.join(", "), placeholder: "slow slip, antenna" });
  const slot = new Slot(page.signal);
  const draft = new DialogDraft(page, "annotation");
  const periodText = formatPeriod(annotation.from, annotation.to, page.network.interval);

  function close() {
    draft.forget();
    element.close();
  }

  function changeAndClose(label, change) {
    slot.act(label, async () => {
      await change();
      close();
      onChange();
    });
  }

  function save() {
    if (slot.isBusy) return;
    const edited = { ...annotation, text: textField.value, tags: commaSeparated(tagsField.value) };
    changeAndClose("Saving", () => saveAnnotation(edited));
  }

  async function askToDelete() {
    const { id, station, text, tags } = annotation;
    const quote = text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}…` : text;
    const losses = [`Its text: “${quote}”`, tags.length > 0 && `Its tags: ${tags.join(", ")}`];
    const isAgreed = await confirmed(`Delete the annotation of ${station}, ${periodText}?`, losses);
    if (isAgreed) changeAndClose("Deleting", () => deleteAnnotation(id));
  }

  const actions = row(submitButton("Save"), button("Cancel", close), annotation.id && button("Delete", askToDelete));
  const fields = [labelled("Text", textField), labelled("Tags, with commas between them", tagsField)];
  const element = dialog(
    `Annotate ${annotation.station}`,
    hint(`${periodText} UTC`),
    form(save, fields, slot.element, actions),
  );
  const key = annotation.id ?? [annotation.network, annotation.station];
  draft.follow(element, { subject: annotation, key, fields: { text: textField, tags: tagsField } });
}
