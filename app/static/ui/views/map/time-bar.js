// The map's slider, with play and the switch to live data.

import { fill, h } from "../../core/dom.js";
import { clamp } from "../../core/numbers.js";
import { formatDuration, formatTime, iso, SECOND, timeField } from "../../core/time.js";
import { sleep, succession } from "../../core/timing.js";
import { button, choice } from "../../core/widgets.js";
import { latenessOf } from "../../data/networks.js";

const SPEEDS = [1, 5, 30, 200]; // epochs a second
const FRAMES = 10; // a second, at most
const GRACE = 3 * SECOND;

export class TimeBar {
  isPlaying = false;
  #speed = SPEEDS[1];

  /** `rest()` is called when the time has stopped moving. */
  constructor(page, playback, rest) {
    const { start, end, interval } = page.network;
    Object.assign(this, { playback, rest, network: page.network, nextPlay: succession(page.signal) });
    const at = (step) => Math.min(start + step * interval, end);
    const slide = () => {
      this.#pause();
      playback.scrub(at(this.slider.valueAsNumber));
    };
    const steps = { min: 0, max: Math.ceil((end - start) / interval - 0.25) };
    this.slider = h("input", { type: "range", ...steps, "aria-label": "Time", oninput: slide, onchange: rest });
    this.field = timeField("Time shown", interval, (time) => this.jump(time));
    this.play = button("Play", () => (this.isPlaying ? this.jump(playback.time) : this.#run()), {
      class: "primary play",
    });
    this.ticks = h("div", { class: "ticks" });
    const step = (sign, title, epochs) =>
      button(sign, () => this.jump(playback.time + epochs * interval), { title, "aria-label": title });
    const speeds = SPEEDS.map((speed) => [speed, `${formatDuration(speed * interval)}/s`]);
    const setSpeed = (speed) => {
      this.#speed = Number(speed);
    };
    this.element = h(
      "div",
      { class: "time-bar" },
      h("span", { class: "joined" }, step("‹", "One epoch back", -1), this.play, step("›", "One epoch on", 1)),
      choice(speeds, this.#speed, setSpeed, { "aria-label": "Speed" }),
      h("div", { class: "track" }, this.ticks, this.slider),
      this.field.element,
      button("Live", () => page.change({ live: 1, t: null }), { "aria-pressed": "false" }),
    );
  }

  show(time) {
    this.slider.value = Math.round((time - this.network.start) / this.network.interval);
    this.slider.ariaValueText = formatTime(time, this.network.interval);
    this.field.show(time);
  }

  markEvents(events) {
    const { start, end } = this.network;
    const tick = ({ time }) => h("i", { style: { left: `${clamp((100 * (time - start)) / (end - start), 0, 100)}%` } });
    fill(this.ticks, events.map(tick));
  }

  jump(time) {
    this.#pause();
    this.playback.goTo(clamp(time, this.network.start, this.network.end));
    this.show(this.playback.time);
    this.rest();
  }

  #pause() {
    this.nextPlay();
    this.isPlaying = false;
    fill(this.play, "Play");
  }

  async #run() {
    const [signal, { start, end, interval }] = [this.nextPlay(), this.network];
    this.isPlaying = true;
    fill(this.play, "Pause");
    let time = this.playback.time >= end ? start : this.playback.time;
    while (!signal.aborted && (await this.playback.goTo(time)) && time < end) {
      const epochs = Math.ceil(this.#speed / FRAMES);
      await sleep((SECOND * epochs) / this.#speed);
      time = Math.min(time + epochs * interval, end);
    }
    if (signal.aborted) return;
    this.#pause();
    this.rest();
  }
}

/** In place of the slider: the time of the data, and whether they still come. */
export class LiveBar {
  #opened = Date.now();
  #arrival = null;
  #time = null;

  /** `stopAt(time)` gives the parameters that show the same moment from the store. */
  constructor(page, stopAt = (time) => ({ t: iso(time) })) {
    [this.network, this.stored] = [page.network, page.network.end];
    this.text = h("span", { class: "clock" });
    const leave = () => page.change({ live: null, ...stopAt(this.#time ?? page.network.end) });
    this.element = h("div", { class: "time-bar live" }, this.text, button("Live", leave, { "aria-pressed": "true" }));
    const timer = setInterval(() => this.show(this.#time), SECOND);
    page.signal.addEventListener("abort", () => clearInterval(timer));
  }

  show(time) {
    if (time === null) return;
    if (time !== this.#time && time > this.stored) this.#arrival = Date.now();
    this.#time = time;
    // Until an epoch comes, the stored ones are as old as they say. A replay gets a moment to show that it moves.
    const idle = Date.now() - (this.#arrival ?? time);
    const isStale = idle > latenessOf(this.network) && Date.now() - this.#opened > GRACE;
    this.text.classList.toggle("stale", isStale);
    const note = isStale && ` · nothing new for ${formatDuration(idle)}; see Operations for its source`;
    fill(this.text, `${formatTime(time, this.network.interval)} UTC`, note);
  }
}
