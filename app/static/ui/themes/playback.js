// A theme at a moment: loading what that needs, or keeping it current from the network's live data.
//
// A theme has `load(time, task)`, which gives the span that it now holds; `look(code, time)`, which gives a `mark`, a
// `text()`, and a `weight` if the station is worth listing; and `legend(looks)`. For live data it says what it `needs`,
// and has `receive(data, hear)`, which calls `hear(code, time)` with each station's latest epoch.

import { h } from "../core/dom.js";
import { Slot } from "../core/slot.js";
import { debounced, oncePerFrame } from "../core/timing.js";
import { followNetwork } from "../data/live.js";
import { frontOf, readNetwork } from "../data/networks.js";

export class Playback {
  #span = null;
  #heard = new Map();

  /** `draw(time)` is called whenever there is something new to see. `advise()` gives what follows a load. */
  constructor(page, theme, draw, advise = () => null) {
    Object.assign(this, { page, theme, advise, slot: new Slot(page.signal) });
    this.element = h("div", {}, this.slot.element);
    this.draw = oncePerFrame(page.signal, () => {
      if (this.#heard.size) this.time = frontOf([...this.#heard.values()]);
      draw(this.time);
    });
    this.loadSoon = debounced(200, page.signal, () => this.goTo(this.time));
  }

  get codes() {
    return this.#heard.keys();
  }

  holds(time) {
    return this.#span && time >= this.#span[0] && time <= this.#span[1];
  }

  /** While a slider moves: what is not at hand is loaded only once it rests. */
  scrub(time) {
    this.time = time;
    if (this.holds(time)) this.draw();
    this.loadSoon();
  }

  /** Tells whether it got there. */
  async goTo(time) {
    this.time = time;
    if (this.holds(time)) {
      if (this.slot.element.ariaBusy) this.slot.show(this.advise());
      this.draw();
      return true;
    }
    return this.slot.load(`Loading the ${this.theme.constructor.title.replace("Mode", "mode")}`, async (task) => {
      const span = await this.theme.load(time, task);
      task.signal.throwIfAborted();
      this.#span = span;
      this.draw();
      return this.advise();
    });
  }

  /** Shows the latest that is stored, and then each message as it comes. */
  goLive() {
    const { page, theme } = this;
    const hear = (code, time) => {
      const latest = Math.max(this.#heard.get(code) ?? -Infinity, time);
      this.#heard.set(code, latest);
      return latest;
    };
    let early = [];
    const receive = (data) => {
      if (early) return void early.push(data);
      theme.receive(data, hear);
      this.draw();
    };
    this.element.append(followNetwork(page, { ...theme.needs, receive, missed: page.reload }, page.signal));
    this.time = page.network.end;
    this.slot.load("Loading", async (task) => {
      Object.assign(page.network, await readNetwork(page.network.id, task.signal));
      this.time = page.network.end;
      await theme.load(this.time, task).finally(() => {
        const waiting = early ?? [];
        early = null;
        waiting.forEach(receive);
        this.draw();
      });
    });
  }
}
