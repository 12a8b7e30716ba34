// A place on the page for something that takes a while, and can fail.

import { whenReachable } from "./connection.js";
import { fill, h } from "./dom.js";
import { Problem } from "./http.js";
import { sleep, succession, whenVisible } from "./timing.js";
import { button } from "./widgets.js";

/** The API puts names between backticks. */
export const prose = (text) => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

export const notice = (text, ...actions) =>
  h("div", { class: "notice" }, h("p", {}, prose(text)), actions.some(Boolean) && h("div", { class: "row" }, actions));

export function warning(text, ...actions) {
  const element = notice(text, ...actions);
  element.classList.add("warning");
  return element;
}

/** What a result says of itself. */
export function caveats({ warnings = [], skipped = [] }) {
  const lines = [...warnings, ...skipped.map(({ station, reason }) => `${station}: ${reason}`)];
  const summary = [
    warnings.length && `Warnings (${warnings.length})`,
    skipped.length && `${skipped.length} skipped, and why`,
  ]
    .filter(Boolean)
    .join("; ");
  const items = lines.slice(0, 200).map((line) => h("li", {}, prose(line)));
  return lines.length > 0 && h("details", { class: "caveats" }, h("summary", {}, summary), h("ul", {}, items));
}

export function failure(error, retry) {
  if (!(error instanceof Problem)) reportError(error);
  const text = error instanceof Problem ? error.message : `The page failed (${error.message}). Reload it.`;
  const element = notice(text, button(error.status === 401 ? "Enter a token" : "Try again", retry));
  element.classList.add("failure");
  element.role = "alert";
  return element;
}

export class Slot {
  element = h("div", { class: "slot" });

  constructor(signal) {
    this.next = succession(signal);
  }

  /** Stops what is loading. */
  show(...content) {
    this.next();
    this.element.ariaBusy = null;
    fill(this.element, content);
  }

  /**
   * Shows what `work({signal, progress})` gives, and tells whether it got that far. A newer load stops it. One that
   * finds no server is done again when that is back, unless it `changes` something there.
   */
  async load(label, work, { changes = false } = {}) {
    const [signal, bar, text] = [this.next(), h("progress", { "aria-label": label }), h("span", {}, `${label}…`)];
    const progress = (share, instead) => {
      if (share) bar.value = share;
      fill(text, instead ? prose(instead) : `${label}…`);
    };
    this.element.ariaBusy = "true";
    fill(this.element, h("div", { class: "loading", role: "status" }, bar, text));
    const retry = () => signal.aborted || this.load(label, work, { changes });
    try {
      const content = await work({ signal, progress });
      if (!signal.aborted) fill(this.element, content);
      return !signal.aborted;
    } catch (error) {
      if (!signal.aborted) fill(this.element, failure(error, retry));
      if (error.status === 0) whenReachable().then(() => changes || retry());
      return false;
    } finally {
      if (!signal.aborted) this.element.ariaBusy = null;
    }
  }

  /** A load that changes something on the server. */
  act(label, work) {
    return this.load(label, work, { changes: true });
  }

  /** A load that is then done again every so often, with no sign of it unless it fails. `work` draws for itself. */
  keep(label, milliseconds, work) {
    return this.load(label, async (task) => {
      await work(task);
      this.#repeat(label, milliseconds, work, task);
    });
  }

  async #repeat(label, milliseconds, work, task) {
    while (!task.signal.aborted) {
      try {
        await sleep(milliseconds, task.signal);
        await whenVisible(task.signal);
        await work(task);
        fill(this.element);
      } catch (error) {
        const retry = () => this.keep(label, milliseconds, work);
        if (error.status === 0) await whenReachable();
        else if (!task.signal.aborted) fill(this.element, failure(error, retry));
      }
    }
  }
}
