// What a view is given: its address, its network, and a place to draw.
//
// The address, `#/view?name=value`, holds all that is needed to show the view again.

import { queryOf } from "../api/http.js";
import { fill } from "../widgets/dom.js";

const ADDRESS = /^#?\/?(?<view>[^?]*)\??(?<query>.*)$/s;
const LEAST_WRITE_PAUSE = 400; // milliseconds; Safari refuses more than 100 changes of the address in 30 s

function hrefOf(view, parameters) {
  // Colons, slashes and commas stay readable.
  const query = String(queryOf(parameters)).replace(/%3A|%2F|%2C/g, decodeURIComponent);
  return query ? `#/${view}?${query}` : `#/${view}`;
}

/** One showing of a view. */
export class Page {
  networks = [];
  network = null;
  #address = location.hash;
  #writtenAt = -Infinity;
  #writeTimer = null;
  #showAfresh;

  /** `signal` aborts when the view is left, which ends all that the view began. */
  constructor(root, signal, showAfresh) {
    const { view, query } = ADDRESS.exec(location.hash).groups;
    this.root = root;
    this.signal = signal;
    this.view = view || "overview";
    this.parameters = Object.fromEntries(new URLSearchParams(query));
    this.#showAfresh = showAfresh;
  }

  /** Shows the view afresh. It can be passed on as a callback. */
  reload = () => {
    this.#writeAddress();
    if (!this.signal.aborted) this.#showAfresh();
  };

  /** Replaces what the page shows. */
  show(...content) {
    this.signal.throwIfAborted();
    fill(this.root, content);
  }

  /** Returns the address of another view of this network. */
  href(view, parameters = {}) {
    return hrefOf(view, { network: this.network?.id, ...parameters });
  }

  /** Changes parameters in the address, without showing the view afresh. Null or false removes one. */
  remember(changes) {
    Object.assign(this.parameters, changes);
    const wait = this.#writtenAt + LEAST_WRITE_PAUSE - performance.now();
    if (wait <= 0) this.#writeAddress();
    else this.#writeTimer ??= setTimeout(() => this.#writeAddress(), wait);
  }

  /** Shows the view afresh with these changes to its parameters, as a step that Back undoes. */
  change(changes) {
    this.#writeAddress();
    location.hash = hrefOf(this.view, { ...this.parameters, ...changes });
  }

  #writeAddress() {
    clearTimeout(this.#writeTimer);
    this.#writeTimer = null;
    this.#writtenAt = performance.now();
    const isLeft = this.signal.aborted || location.hash !== this.#address;
    if (isLeft) return;
    history.replaceState(null, "", hrefOf(this.view, this.parameters));
    this.#address = location.hash;
  }
}
