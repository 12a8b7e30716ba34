// Loads the data that a map's theme needs for the chosen time, or follows live data.
//
// A theme decides how a station looks on the map. It is a class with a static `title`, and these members:
//
// - `load(time, task)` loads what it needs around a time, and returns the span that it then holds.
// - `lookOf(code, time)` returns {mark, text()}, with a `weight` if the station is worth listing.
// - `legend(looks)` explains the marks.
// - `liveNeeds` has the options of `followNetwork`.
// - `receive(data, noteEpoch)` takes a live message. It calls `noteEpoch(code, time)` with each station's latest epoch,
//   which returns the latest that has come of that station.

import { debounced, oncePerFrame } from "../../core/timing.js";
import { followNetwork, heldBack } from "../../data/live.js";
import { readNetwork, timeReached } from "../../data/networks.js";
import { h } from "../../widgets/dom.js";
import { Slot } from "../../widgets/slot.js";

const SCRUB_DELAY = 200; // milliseconds for which the slider rests before more is loaded

/** Holds the `time` that a theme is shown at. Its `element` shows the loading. */
export class Playback {
  hasLoaded = false; // until then, a theme would show every station as having no data
  #loadedSpan = null;
  #latestEpochs = new Map();
  #loadSoon;

  /** `draw(time)` is called whenever there is something new to see. `adviceAfterLoad()` returns what follows a load. */
  constructor(page, theme, draw, adviceAfterLoad = () => null) {
    this.page = page;
    this.theme = theme;
    this.adviceAfterLoad = adviceAfterLoad;
    this.slot = new Slot(page.signal);
    this.element = h("div", {}, this.slot.element);
    this.redraw = oncePerFrame(page.signal, () => {
      if (this.#latestEpochs.size) this.time = timeReached([...this.#latestEpochs.values()]);
      draw(this.time);
    });
    this.#loadSoon = debounced(SCRUB_DELAY, page.signal, () => this.goTo(this.time));
  }

  /** The codes of the stations that have sent live data. */
  get liveCodes() {
    return [...this.#latestEpochs.keys()];
  }

  /** Tells whether the theme can show a time with what it has loaded. */
  holds(time) {
    if (!this.#loadedSpan) return false;
    const [from, to] = this.#loadedSpan;
    return time >= from && time <= to;
  }

  /** Follows a slider that is moving. What is not at hand is loaded only once it rests. */
  scrub(time) {
    this.time = time;
    if (this.holds(time)) this.redraw();
    this.#loadSoon();
  }

  /** Shows a time, and tells whether it got there. */
  async goTo(time) {
    this.time = time;
    if (this.holds(time)) {
      if (this.slot.isBusy) this.slot.show(this.adviceAfterLoad());
      this.redraw();
      return true;
    }
    const subject = this.theme.constructor.title.replace("Mode", "mode");
    return this.slot.load(`Loading the ${subject}`, async (task) => {
      const span = await this.theme.load(time, task);
      task.signal.throwIfAborted();
      this.#loadedSpan = span;
      this.hasLoaded = true;
      this.redraw();
      return this.adviceAfterLoad();
    });
  }

  /** Shows the latest that is stored, and then each message as it comes. */
  goLive() {
    const { page, theme } = this;
    const noteEpoch = (code, time) => this.#noteEpoch(code, time);
    const { receive, release } = heldBack((data) => {
      theme.receive(data, noteEpoch);
      this.redraw();
    });
    this.element.append(followNetwork(page, { ...theme.liveNeeds, receive, missed: page.reload }, page.signal));
    this.time = page.network.end;
    this.slot.load("Loading", async (task) => {
      Object.assign(page.network, await readNetwork(page.network.id, task.signal));
      this.time = page.network.end;
      try {
        await theme.load(this.time, task);
      } finally {
        this.hasLoaded = true;
        release();
        this.redraw();
      }
    });
  }

  #noteEpoch(code, time) {
    const latest = Math.max(this.#latestEpochs.get(code) ?? -Infinity, time);
    this.#latestEpochs.set(code, latest);
    return latest;
  }
}
