// Keeps what a user has typed and not yet sent, so that it survives a reload, a token prompt and the back button.
//
// Drafts are kept for this tab only, as the token is.

import { withStorage } from "./storage.js";

const PREFIX = "groundstate-draft:";

/** What has been typed into one form. Its name says which, such as ["annotation", network, station]. */
export class Draft {
  #key;

  constructor(...name) {
    this.#key = PREFIX + JSON.stringify(name);
  }

  /** Returns what was kept, or null. */
  read() {
    return JSON.parse(withStorage((storage) => storage.getItem(this.#key)));
  }

  /** Keeps anything that JSON can hold. It must have no password or other secret. */
  keep(value) {
    withStorage((storage) => storage.setItem(this.#key, JSON.stringify(value)));
  }

  /** Call this once the form has been sent, or the user has given it up. */
  forget() {
    withStorage((storage) => storage.removeItem(this.#key));
  }

  /** Puts the kept values into some fields, given by name, and keeps them as they change. Tells if there were any. */
  follow(fields) {
    const kept = this.read();
    const entries = Object.entries(fields);
    const keepAll = () =>
      this.keep(Object.fromEntries(entries.map(([name, field]) => [name, field[valueName(field)]])));
    for (const [name, field] of entries) {
      if (kept && name in kept) field[valueName(field)] = kept[name];
      field.addEventListener("input", keepAll);
    }
    return kept !== null;
  }
}

/** Forgets every draft, as when the user signs out. */
export function forgetDrafts() {
  withStorage((storage) => {
    for (const key of Object.keys(storage)) {
      if (key.startsWith(PREFIX)) storage.removeItem(key);
    }
  });
}

const valueName = (field) => (field.type === "checkbox" ? "checked" : "value");
