// Counts the stations by their health, and lists them a page at a time.

import { fixed, grouped, NO_VALUE } from "../../core/formatting.js";
import { clamp } from "../../core/numbers.js";
import { BLUE, GREY, INK, ORANGE, VERMILION } from "../../core/palette.js";
import { formatDuration, SECOND } from "../../core/time.js";
import { swatch } from "../../map/legend.js";
import { makeMark, NO_DATA_MARK } from "../../map/marks.js";
import { button, link } from "../../widgets/controls.js";
import { h, refill } from "../../widgets/dom.js";
import { inlineHint, row, stack } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { table } from "../../widgets/table.js";
import { redraw } from "./listing.js";

const PAGE_SIZE = 14;

/** How each group of stations looks, and what it means. */
export const GROUPS = {
  silent: { label: "Silent", meaning: "Its epochs have stopped", mark: makeMark("wedge", 7, INK) },
  frozen: { label: "Frozen", meaning: "It repeats one value", mark: makeMark("square", 6.5, BLUE) },
  noisy: { label: "Noisy", meaning: "Far noisier than others", mark: makeMark("triangle", 6.5, VERMILION) },
  late: { label: "Late", meaning: "Its epochs are behind", mark: makeMark("diamond", 6, ORANGE) },
  empty: { label: "No epochs", meaning: "Listed, and never heard", mark: NO_DATA_MARK },
  ok: { label: "OK", meaning: "No fault was found", mark: makeMark("circle", 3.5, GREY) },
};

/** `counts` has a button for each group, which narrows the list in `element` to that group. */
export class HealthList {
  counts = h("div", { class: "health-counts" });
  #rows = stack();
  #entries = [];

  constructor(page, hrefOf) {
    this.page = page;
    this.hrefOf = hrefOf;
    const attributes = { type: "search", placeholder: "Code or name", "aria-label": "Find a station" };
    this.finder = h("input", { ...attributes, value: page.parameters.find ?? page.parameters.station });
    this.finder.addEventListener("input", () => this.#narrow({ find: this.finder.value, station: null }));
    this.element = stack(h("div", { class: "not-in-figure" }, this.finder), this.#rows);
  }

  /** The entries that the chosen group and the search leave, on all pages. */
  get matching() {
    const { state } = this.page.parameters;
    const text = this.finder.value.trim().toLowerCase();
    const inGroup = Object.hasOwn(GROUPS, state) ? this.#entries.filter(({ group }) => group === state) : this.#entries;
    return inGroup.filter(({ station, name }) => `${station} ${name ?? ""}`.toLowerCase().includes(text));
  }

  show(entries) {
    this.#entries = entries;
    this.#draw();
  }

  #narrow(changes) {
    this.page.remember({ skip: null, ...changes });
    this.#draw();
  }

  #draw() {
    refill(
      this.counts,
      Object.keys(GROUPS).map((group) => this.#countButton(group)),
    );
    const { matching } = this;
    redraw(this.#rows, matching.length ? this.#pageOf(matching) : this.#noMatchNotice());
  }

  #countButton(group) {
    const { label, meaning, mark } = GROUPS[group];
    const count = this.#entries.filter((entry) => entry.group === group).length;
    const isChosen = this.page.parameters.state === group;
    const content = [h("span", {}, swatch(mark), h("b", {}, grouped(count)), ` ${label}`), h("small", {}, meaning)];
    const attributes = { "aria-pressed": String(isChosen), "data-key": group, class: count === 0 && "none" };
    return button(content, () => this.#narrow({ state: isChosen ? null : group }), attributes);
  }

  #noMatchNotice() {
    const showAll = () => {
      this.finder.value = "";
      this.#narrow({ state: null, find: null, station: null });
    };
    return notice("No station matches.", button("Show all stations", showAll));
  }

  #pageOf(entries) {
    const lastSkip = Math.floor((entries.length - 1) / PAGE_SIZE) * PAGE_SIZE;
    const skip = clamp(Number.parseInt(this.page.parameters.skip, 10) || 0, 0, lastSkip);
    const shown = entries.slice(skip, skip + PAGE_SIZE);
    const turn = (label, to) =>
      button(label, () => this.#narrow({ skip: to || null }), { "data-key": label, class: "not-in-figure" });
    const paging = row(
      inlineHint(`${grouped(skip + 1)} to ${grouped(skip + shown.length)} of ${grouped(entries.length)}`),
      skip > 0 && turn("Previous", Math.max(skip - PAGE_SIZE, 0)),
      skip < lastSkip && turn("Next", skip + PAGE_SIZE),
    );
    const headings = ["Station", "State", "#Behind by", "#Complete", `#${this.page.network.unit.label("Scatter")}`];
    return [table(headings, shown, (entry) => this.#cellsOf(entry)), paging];
  }

  #cellsOf({ station, name, group, latency, completeness, scatter }) {
    const { label, mark } = GROUPS[group];
    const state = h("span", { class: "health-state" }, swatch(mark), label);
    if (group === "empty") return [station, state, NO_VALUE, NO_VALUE, NO_VALUE];
    return [
      link(station, this.hrefOf(station), { title: name }),
      state,
      latency === null ? NO_VALUE : formatDuration(Math.max(latency, 0) * SECOND),
      // It is rounded down, so that only a station with every epoch shows 100%.
      `${fixed(Math.floor(Math.round(completeness * 10_000) / 10) / 10)}%`,
      this.page.network.unit.format(scatter),
    ];
  }
}
