// Lists a station's decisions, and lets the user make them and take them back.

import { DAY, formatPeriod, formatTime, instant, parseTime } from "../../core/time.js";
import { deleteDecision, readDecisions } from "../../data/decisions.js";
import { button } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { badge, hint, inlineHint, row, stack } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { editDecision } from "./decision-dialog.js";

const ACTION_TEXTS = { force: "Forced step", forbid: "Forbidden", mask: "Masked" };
const GAP_INTERVALS = 1.5; // epochs that are further apart have a gap between them

/** Its `element` has the list and the buttons. It marks the masked spans in the station's chart. */
export class DecisionList {
  /** Is called with the decisions whenever they have been read. */
  onRead = () => {};
  /** Is called when the user has made, changed or undone a decision. */
  onChange = () => {};

  constructor(page, station, chart) {
    this.page = page;
    this.station = station;
    this.chart = chart;
    this.listSlot = new Slot(page.signal);
    this.undoSlot = new Slot(page.signal);
    const buttons = row(
      button("Force a step", () => this.#force()),
      button("Mask a span", () => this.#mask()),
    );
    this.element = stack(this.listSlot.element, this.undoSlot.element, buttons);
    this.#load();
  }

  /** Opens the dialog that forbids one of the station's changes, for as long as that lasts. */
  forbid(change) {
    const { interval } = this.page.network;
    const firstEpoch = instant(change.time);
    const previousEpoch = instant(change.previous_time);
    const end = change.end ? instant(change.end) : null;
    // After a gap, the change may have happened at any time in it.
    const followsGap = firstEpoch - previousEpoch > GAP_INTERVALS * interval;
    if (followsGap) this.#edit({ action: "forbid", time: previousEpoch + interval, end: end ?? firstEpoch });
    else this.#edit({ action: "forbid", time: firstEpoch, end });
  }

  #force() {
    const { from, to } = this.chart.view;
    this.#edit({ action: "force", time: this.#suggested((from + to) / 2, DAY / 2), end: null });
  }

  #mask() {
    const { from, to, interval } = this.chart.view;
    const time = this.#suggested(from + interval / 2, 0);
    const end = this.#suggested(to - interval / 2, DAY - 1);
    this.#edit({ action: "mask", time, end });
  }

  /** Returns a time of the chart as a field shows it, or null if the user has not zoomed to anything. */
  #suggested(time, timeOfDay) {
    const { isWhole, interval } = this.chart.view;
    return isWhole ? null : parseTime(formatTime(time, interval), timeOfDay);
  }

  #edit(decision) {
    editDecision(this.page, { station: this.station.station, ...decision }, () => this.#afterChange());
  }

  #undo({ id }) {
    if (this.undoSlot.isBusy) return;
    this.undoSlot.act("Undoing", async () => {
      await deleteDecision(this.page.network.id, id);
      this.#afterChange();
    });
  }

  #afterChange() {
    this.#load();
    this.onChange();
  }

  #load() {
    this.listSlot.load("Loading decisions", async ({ signal }) => {
      const decisions = await readDecisions(this.page.network.id, this.station.station, signal);
      this.chart.panels.show({ masks: decisions.filter(({ action }) => action === "mask") });
      this.onRead(decisions);
      if (!decisions.length) return hint("None yet. Forbid a change in its row, or zoom to what is wrong and choose:");
      const items = decisions.map((decision) => this.#itemOf(decision));
      return h("ul", { class: "notes decisions" }, items);
    });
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
      button("Edit", () => this.#edit(decision), { class: "plain" }),
      button("Undo", () => this.#undo(decision), { class: "plain" }),
    );
    return h("li", {}, heading, note && h("span", { class: "note" }, note));
  }
}
