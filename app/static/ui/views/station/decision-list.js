// Lists a station's decisions, with the buttons that change them, take them back, and make one by its time.

import { DAY, formatPeriod, formatTime, parseTime } from "../../core/time.js";
import { readDecisions } from "../../data/decisions.js";
import { button } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { badge, hint, inlineHint, row, stack } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";

const ACTION_TEXTS = { force: "Forced step", forbid: "Forbidden", mask: "Masked" };

/** Its `element` has the list and the buttons. */
export class DecisionList {
  /** `deciding` stores what the user decides. `onRead(decisions)` is called whenever they have been read. */
  constructor(page, chart, deciding, onRead) {
    Object.assign(this, { page, chart, deciding, onRead });
    this.slot = new Slot(page.signal);
    const buttons = row(
      button("Force by time", () => this.#force()),
      button("Mask by time", () => this.#mask()),
    );
    this.element = stack(this.slot.element, buttons);
    this.load();
  }

  load() {
    this.slot.load("Loading decisions", async ({ signal }) => {
      const decisions = await readDecisions(this.page.network.id, this.chart.station.station, signal);
      this.onRead(decisions);
      if (!decisions.length) return hint("None yet. Make one on the chart with the tools above it, or type its time.");
      const items = decisions.map((decision) => this.#itemOf(decision));
      return h("ul", { class: "notes decisions" }, items);
    });
  }

  #force() {
    const { from, to } = this.chart.view;
    this.deciding.edit({ action: "force", time: this.#suggested((from + to) / 2, DAY / 2), end: null });
  }

  #mask() {
    const { from, to, interval } = this.chart.view;
    const time = this.#suggested(from + interval / 2, 0);
    const end = this.#suggested(to - interval / 2, DAY - 1);
    this.deciding.edit({ action: "mask", time, end });
  }

  /** Returns a time of the chart as a field shows it, or null if the user has not zoomed to anything. */
  #suggested(time, timeOfDay) {
    const { isWhole, interval } = this.chart.view;
    return isWhole ? null : parseTime(formatTime(time, interval), timeOfDay);
  }

  #itemOf(decision) {
    const { action, time, author, note } = decision;
    const end = decision.end ?? time;
    const heading = row(
      badge(ACTION_TEXTS[action]),
      button(formatPeriod(time, end, this.page.network.interval), () => this.chart.zoomAround(time, end), {
        class: "plain",
        title: "Show it in the chart",
      }),
      author && inlineHint(`by ${author}`),
      button("Edit", () => this.deciding.edit(decision), { class: "plain" }),
      button("Take back", () => this.deciding.takeBack(decision), { class: "plain" }),
    );
    return h("li", {}, heading, note && h("span", { class: "note" }, note));
  }
}
