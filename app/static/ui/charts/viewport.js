// The period that some charts show together, and the controls that move it.

import { h } from "../core/dom.js";
import { clamp } from "../core/numbers.js";
import { DAY, iso, parsePeriod, timeField } from "../core/time.js";
import { button } from "../core/widgets.js";

const FEWEST_EPOCHS = 6;
let made = 0;

export class Viewport {
  key = `viewport-${++made}`;
  #listeners = [];

  constructor(start, end, interval) {
    this.interval = interval;
    this.bound(start, end);
  }

  /** Sets all that there is to see, and shows it. */
  bound(start, end) {
    const margin = Math.max(this.interval / 2, (FEWEST_EPOCHS * this.interval - (end - start)) / 2);
    [this.start, this.end] = [start - margin, end + margin];
    this.reset();
  }

  get length() {
    return this.to - this.from;
  }

  get isWhole() {
    return this.length >= this.end - this.start;
  }

  /** The period and a share of its length on either side, as far as there is anything. */
  widened(share) {
    return [Math.max(this.from - share * this.length, this.start), Math.min(this.to + share * this.length, this.end)];
  }

  listen(listener) {
    this.#listeners.push(listener);
  }

  /** Keeps the parameter `period` of the page's address. */
  keepIn(page) {
    const given = parsePeriod(page.parameters.period);
    if (given) this.set(...given);
    const grain = this.interval >= DAY ? 1000 : 1;
    const text = (time) => iso(Math.round(time / grain) * grain);
    this.listen(() => page.remember({ period: !this.isWhole && `${text(this.from)}/${text(this.to)}` }));
  }

  set(from, to) {
    const length = clamp(to - from, FEWEST_EPOCHS * this.interval, this.end - this.start);
    this.from = clamp((from + to - length) / 2, this.start, this.end - length);
    this.to = this.from + length;
    for (const listener of this.#listeners) listener();
  }

  reset() {
    this.set(this.start, this.end);
  }

  zoom(factor, fixed = (this.from + this.to) / 2) {
    if (factor < 1 && this.length <= FEWEST_EPOCHS * this.interval) return;
    this.set(fixed - (fixed - this.from) * factor, fixed + (this.to - fixed) * factor);
  }

  pan(share) {
    this.set(this.from + share * this.length, this.to + share * this.length);
  }
}

export function viewportControls(view) {
  const from = timeField(
    "From",
    view.interval,
    (time) => view.set(time, time < view.to ? view.to : time + view.length),
    0,
  );
  const setEnd = (time) => view.set(time > view.from ? view.from : time - view.length, time);
  const to = timeField("To", view.interval, setEnd, DAY - 1);
  const show = () => {
    from.show(Math.min(view.from + view.interval / 2, view.to));
    to.show(view.to - view.interval / 2);
  };
  view.listen(show);
  show();
  const tool = (sign, title, action) => button(sign, action, { title, "aria-label": title });
  return h(
    "div",
    { class: "row" },
    h(
      "span",
      { class: "joined" },
      tool("‹", "Earlier", () => view.pan(-0.5)),
      tool("−", "Zoom out", () => view.zoom(3)),
      tool("+", "Zoom in", () => view.zoom(1 / 3)),
      tool("›", "Later", () => view.pan(0.5)),
      button("All", () => view.reset()),
    ),
    h("span", { class: "period" }, from.element, "to", to.element),
  );
}
