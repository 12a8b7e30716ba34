// A view's address, `#/view?name=value`, which holds all that is needed to show it again.

import { fill } from "./dom.js";
import { withValues } from "./http.js";

const QUIET = 400; // Safari refuses more than 100 changes of the address in 30 s

export function hrefOf(view, parameters) {
  const query = String(withValues(parameters)).replace(/%3A|%2F|%2C/g, decodeURIComponent);
  return `#/${view}${query && "?"}${query}`;
}

export class Page {
  #written = -Infinity;
  #timer = null;
  networks = [];
  network = null;

  /** `signal` ends when the view is left, and `reload` shows its address afresh. */
  constructor(root, signal, reload) {
    const [, view, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash);
    Object.assign(this, {
      root,
      signal,
      view: view || "map",
      parameters: Object.fromEntries(new URLSearchParams(query)),
    });
    this.reload = () => {
      this.#write();
      if (!signal.aborted) reload();
    };
    this.address = location.hash;
  }

  show(...content) {
    this.signal.throwIfAborted();
    fill(this.root, content);
  }

  /** Of another view of this network. */
  href(view, parameters = {}) {
    return hrefOf(view, { network: this.network?.id, ...parameters });
  }

  /** Changes the address in place. */
  remember(changes) {
    Object.assign(this.parameters, changes);
    const wait = this.#written + QUIET - performance.now();
    if (wait <= 0) this.#write();
    else this.#timer ??= setTimeout(() => this.#write(), wait);
  }

  /** Shows the view afresh with these changes, as a step that Back undoes. */
  change(changes) {
    this.#write();
    location.hash = hrefOf(this.view, { ...this.parameters, ...changes });
  }

  #write() {
    clearTimeout(this.#timer);
    [this.#timer, this.#written] = [null, performance.now()];
    if (this.signal.aborted || location.hash !== this.address) return;
    history.replaceState(null, "", hrefOf(this.view, this.parameters));
    this.address = location.hash;
  }
}
