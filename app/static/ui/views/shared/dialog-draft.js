// Keeps what is typed into a dialog, and has the dialog opened again after a reload or the back button.

import { Draft } from "../../core/draft.js";

/** The draft of one kind of dialog, such as "annotation", in one view of one station. */
export class DialogDraft {
  #open;
  #typed = null;

  constructor(page, kind) {
    this.name = [kind, page.view, page.network.id, page.parameters.station];
    this.#open = new Draft("dialog", ...this.name);
  }

  /** Returns what the dialog was about, if it was left open with something typed, and otherwise null. */
  get interrupted() {
    return this.#open.read();
  }

  /** Restores and keeps the `fields` of a dialog about a `subject`. Subjects with the same `key` share what is typed. */
  follow(dialog, { subject, key, fields }) {
    this.#typed = new Draft(...this.name, key);
    if (this.#typed.follow(fields)) this.#open.keep(subject);
    dialog.addEventListener("input", () => this.#open.keep(subject));
    // Escape and a phone's back button close the dialog, but the text is there when it is next opened.
    dialog.addEventListener("cancel", () => this.#open.forget());
  }

  /** Call this once the form has been sent, or the user has given it up. */
  forget() {
    this.#open.forget();
    this.#typed?.forget();
  }
}
