// The frame of the forms that define a chain, a workflow or a schedule: their draft, their curl command and their buttons.

import { Problem } from "../../api/http.js";
import { confirmed } from "../../widgets/confirmation.js";
import { button, form, link, submitButton } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { card, row, sideBySide, wideSheet } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import { curlCard } from "./curl.js";
import { unfoldInvalidFields } from "./schema-form.js";

/**
 * Shows a form, and returns the function to call when it has changed by other means than typing.
 *
 * `typed()` is kept in the `draft`, and `request()` is shown as curl. `save(request)` sends it, and resolves to false if
 * the user has drawn back. The view `list` is shown next.
 */
export function showEditor(page, { title, list, draft, content, typed, request, save }) {
  const curl = curlCard();
  const saving = new Slot(page.signal);

  function onChange() {
    curl.show(request());
    draft.keep(typed());
  }

  function onSubmit() {
    if (saving.isBusy) return;
    saving.act("Saving", async () => {
      // The button that tries again is outside the form, and so does not check it.
      if (!editorForm.reportValidity()) return;
      if ((await save(request())) === false) return;
      draft.forget();
      if (!page.signal.aborted) location.hash = page.href(list);
    });
  }

  async function discard() {
    if (!(await confirmed("Discard your changes?", ["What you have typed into this form"], "Discard"))) return;
    draft.forget();
    page.reload();
  }

  const discardButton = button("Discard the changes", discard);
  const draftNotice = draft.read() && notice("This is your draft. It is not saved yet.", discardButton);
  const buttons = row(submitButton("Save"), link("Back to the list", page.href(list)));
  const editorForm = form(onSubmit, content, buttons);
  editorForm.addEventListener("input", onChange);
  unfoldInvalidFields(editorForm);
  curl.show(request());
  const formCard = card(title, draftNotice, editorForm, saving.element);
  page.show(
    wideSheet(operationTabs(page, list), sideBySide(formCard, h("div", { class: "stack pinned" }, curl.element))),
  );
  return onChange;
}

/** Says that the thing which the address names is not there. */
export function showMissing(page, what, list) {
  const listLink = link("See the list", page.href(list), { class: "button" });
  page.show(wideSheet(operationTabs(page, list), notice(`There is no ${what}. It may have been deleted.`, listLink)));
}

/** Makes the field for an id. That of a saved thing cannot be changed. */
export function idField(value, isSaved = false) {
  const rule = { pattern: "[a-z0-9_\\-]{1,64}", title: "Lower-case letters, digits, _ and -" };
  return h("input", { value, required: true, readonly: isSaved, spellcheck: "false", ...rule });
}

/** Refuses a new thing whose id is taken, since saving it would replace the other. */
export function checkIdIsFree(id, others, noun) {
  const isTaken = others.some((other) => other.id === id);
  if (isTaken) throw new Problem(409, `There is a ${noun} \`${id}\` already. Give this one another id.`);
}
