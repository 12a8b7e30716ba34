// What a click, a drag and the keys do on a station's charts: zoom, force a step, forbid a change, or mask a span.

import { clamp } from "../../core/numbers.js";
import { INK } from "../../core/palette.js";
import { formatPeriod, instant } from "../../core/time.js";
import { forbidding, overEpochs } from "../../data/decisions.js";
import { button } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";

const REACH = 14; // pixels from a change, within which a click means it
const LONG_STRIDE = 0.05; // of the view
const TOOLS = {
  zoom: {
    label: "Zoom",
    pointer: "Drag to zoom, double-click to see all, and click to mark a time.",
    keys: "Keys: ← → + − 0.",
  },
  force: {
    label: "Force a step",
    pointer: "Click the first epoch after the step.",
    keys: "Keys: ← → (further with Shift), + −, Enter, Esc.",
  },
  forbid: {
    label: "Forbid a change",
    pointer: "Click a change, or drag over a period that is to have none.",
    keys: "Keys: ← → from change to change, Enter, Esc.",
  },
  mask: {
    label: "Mask a span",
    pointer: "Drag over the bad epochs, or click the first and then the last.",
    keys: "Keys: ← → (further with Shift), + −, Enter at each end, Esc.",
  },
};

/** Has the `buttons` that choose a tool, and its `instruction`. A tool makes one decision, and then it is Zoom again. */
export class ChartTools {
  instruction = h("p", { class: "hint instruction", role: "status" });
  #tool = "zoom";
  #cursor = null; // the epoch that the keys have reached
  #anchor = null; // the first end of a mask
  #buttonByTool = new Map();

  /** `area` holds the charts. `changes()` gives those that are marked, and `draw(flag)` paints what is being chosen. */
  constructor(page, station, view, area, { decide, moment, changes, draw }) {
    Object.assign(this, { network: page.network, station, view, area, decide, moment, changes, draw });
    for (const [tool, { label }] of Object.entries(TOOLS)) {
      const isByKey = (event) => event.detail === 0;
      this.#buttonByTool.set(
        tool,
        button(label, (event) => this.#choose(tool, isByKey(event))),
      );
    }
    const attributes = { class: "joined chart-tools", role: "group", "aria-label": "Tool" };
    this.buttons = h("span", attributes, [...this.#buttonByTool.values()]);
    // The charts' own keys move the view, so these come first.
    area.addEventListener("keydown", (event) => this.#onKey(event), { capture: true });
    this.#choose("zoom");
  }

  select(from, to) {
    if (this.#tool === "zoom") this.view.set(from, to);
    else if (this.#tool === "force") this.#show("A step has one time, so click and do not drag.");
    else this.#finish(overEpochs(this.#tool, this.#epochAt(from), this.#epochAt(to), this.network));
  }

  click(time, timePerPixel) {
    if (this.#tool === "zoom") this.moment.markClicked(this.#epochAt(time));
    else if (this.#tool === "forbid") this.#forbidNear(time, Math.max(REACH * timePerPixel, this.network.interval));
    else this.#place(this.#epochAt(time));
  }

  #choose(tool, isByKey = false) {
    this.#tool = tool;
    this.#cursor = null;
    this.#anchor = null;
    for (const [name, element] of this.#buttonByTool) element.ariaPressed = String(name === tool);
    this.area.dataset.tool = tool;
    if (tool !== "zoom") {
      this.#focusChart();
      if (isByKey) this.#cursor = this.#firstCursor();
    }
    this.#show();
  }

  #focusChart() {
    const chart = this.area.querySelector(".chart:not(.band)");
    chart.focus({ preventScroll: true });
    // On a phone, the bar that tells of the decision would cover the chart.
    const isLow = chart.getBoundingClientRect().top > innerHeight / 2;
    if (isLow) this.buttons.scrollIntoView({ block: "start" });
  }

  #epochAt(time) {
    const { start, end } = this.station;
    const { interval } = this.network;
    return clamp(start + Math.round((time - start) / interval) * interval, start, end);
  }

  #firstCursor() {
    const { view, moment } = this;
    const isMarkInView = moment.time !== null && view.contains(moment.time);
    const time = isMarkInView ? moment.time : (view.from + view.to) / 2;
    const change = this.#tool === "forbid" && this.#nearestChange(time);
    return change ? instant(change.time) : this.#epochAt(time);
  }

  #onKey(event) {
    const isOnChart = event.target.matches(".chart");
    if (this.#tool === "zoom" || event.ctrlKey || event.metaKey || event.altKey) return;
    const actions = {
      Escape: () => this.#choose("zoom"),
      Enter: () => (this.#tool === "forbid" ? this.#forbidNear(this.#cursor, 0) : this.#place(this.#cursor)),
      ArrowLeft: () => this.#move(-1, event.shiftKey),
      ArrowRight: () => this.#move(1, event.shiftKey),
      "+": () => this.view.zoom(0.5, this.#cursor),
      "=": () => this.view.zoom(0.5, this.#cursor),
      "-": () => this.view.zoom(2, this.#cursor),
    };
    if (!actions[event.key] || !(isOnChart || event.key === "Escape")) return;
    event.preventDefault();
    event.stopPropagation();
    // Nothing is decided at a place that has not been shown.
    const isBlind = this.#cursor === null && event.key === "Enter";
    this.#cursor ??= this.#firstCursor();
    if (isBlind) this.#show();
    else actions[event.key]();
  }

  #move(direction, isLong) {
    const { view } = this;
    if (this.#tool === "forbid") {
      const times = this.#forbiddable().map(({ time }) => instant(time));
      const ahead = times.filter((time) => direction * (time - this.#cursor) > 0);
      this.#cursor = ahead.at(direction > 0 ? 0 : -1) ?? this.#cursor;
    } else {
      const stride = Math.max(isLong ? LONG_STRIDE * view.length : 0, view.interval);
      this.#cursor = this.#epochAt(this.#cursor + direction * stride);
    }
    if (!view.contains(this.#cursor)) view.set(this.#cursor - view.length / 2, this.#cursor + view.length / 2);
    this.#show();
  }

  #place(epoch) {
    if (this.#tool === "force") {
      this.#finish({ action: "force", time: epoch, end: null });
    } else if (this.#anchor === null) {
      this.#anchor = epoch;
      this.#cursor = epoch;
      this.#show("Now choose the other end.");
    } else {
      this.#finish(overEpochs("mask", Math.min(this.#anchor, epoch), Math.max(this.#anchor, epoch), this.network));
    }
  }

  // A forced step is taken back, and not forbidden.
  #forbiddable() {
    return this.changes().filter(({ forced }) => !forced);
  }

  #nearestChange(time) {
    return this.#forbiddable().sort((one, other) => timeFrom(one, time) - timeFrom(other, time))[0];
  }

  #forbidNear(time, reach) {
    const change = this.#nearestChange(time);
    if (change && timeFrom(change, time) <= reach) this.#finish(forbidding(change, this.network.interval));
    else this.#show("No change was found there.");
  }

  #finish(decision) {
    this.#choose("zoom");
    this.decide(decision);
  }

  #show(remark) {
    const { pointer, keys } = TOOLS[this.#tool];
    const ends = [this.#anchor, this.#cursor].filter((time) => time !== null);
    const [from, to] = [Math.min(...ends), Math.max(...ends)];
    const label = ends.length > 0 && formatPeriod(from, to, this.network.interval);
    this.draw(label ? { from, to, colour: INK, label } : null);
    const lead = [label && `At ${label}. `, remark && `${remark} `];
    fill(this.instruction, h("b", {}, lead), pointer, h("span", { class: "keys" }, ` ${keys}`));
  }
}

/** Returns how far a time is from a change, which is 0 while that lasts. */
const timeFrom = (change, time) => Math.max(instant(change.time) - time, time - instant(change.end ?? change.time), 0);
