// The parts that the lists of operations share: their captions, their actions, and how they are drawn again.

import { csvFile } from "../../core/files.js";
import { significant } from "../../core/formatting.js";
import { formatDuration, formatTime, instant, SECOND } from "../../core/time.js";
import { Caption } from "../../widgets/caption.js";
import { button, link } from "../../widgets/controls.js";
import { h, refill } from "../../widgets/dom.js";
import { prose } from "../../widgets/notices.js";
import { table } from "../../widgets/table.js";

/** The caption of a list of the whole server. It gives the items as CSV, with a column for each of `columns`. */
export class ListCaption {
  #items = [];
  #caption;

  constructor(page, subject, columns, figure) {
    const rowOf = (item) => columns.map((column) => item[column]);
    const data = [{ label: "CSV", extension: "csv", make: () => csvFile(columns, this.#items.map(rowOf)) }];
    this.#caption = new Caption(page, { data, figure });
    this.#caption.show({ subject, network: null });
    this.element = this.#caption.element;
    this.element.hidden = true;
  }

  /** Takes the items that are shown now, and says that they are of this moment. */
  show(items) {
    const now = Date.now();
    this.#items = items;
    this.#caption.show({ period: [now, now] });
    this.element.hidden = items.length === 0;
  }
}

/** Makes the title of a list, beside the link that adds to it. */
export function listHeading(title, newLabel, newHref) {
  return h("div", { class: "heading" }, h("h2", {}, title), link(newLabel, newHref, { class: "button primary" }));
}

/** Makes a table whose rows are too wide for a phone. There each cell is a line, which begins with its heading. */
export function itemTable(headings, items, cellsOf) {
  const labelledCell = (content, column) => h("div", { "data-heading": headings[column].replace(/^#/, "") }, content);
  const element = table(headings, items, (item) => cellsOf(item).map(labelledCell));
  element.classList.add("items");
  return element;
}

/** Returns the tables in an element. Each makes a whole figure, also where it scrolls. */
export const tablesIn = (element) => [...element.querySelectorAll("table")];

/** Draws a list again, and leaves its tables scrolled as they were. */
export function redraw(element, ...children) {
  const scrollers = () => [...element.querySelectorAll(".scrolling")];
  const positions = scrollers().map(({ scrollLeft, scrollTop }) => [scrollLeft, scrollTop]);
  refill(element, children);
  for (const [index, scroller] of scrollers().entries()) {
    if (positions[index]) scroller.scrollTo(...positions[index]);
  }
}

const namedFor = (label, id) => ({ "aria-label": `${label} ${id}`, "data-key": `${label} ${id}` });

/** Makes a button for one item of a list, whose id it names to a screen reader. */
export const itemButton = (label, id, onclick) => button(label, onclick, namedFor(label, id));

export const itemLink = (label, id, href) => link(label, href, { class: "button", ...namedFor(label, id) });

export const actions = (...controls) => h("div", { class: "actions not-in-figure" }, controls);

/**
 * Returns a function that makes an item's button. That runs `change` in the slot, and then `update`.
 * If there is an `ask`, nothing is done unless it resolves to true.
 */
export function changeButtons(slot, update) {
  return (label, id, change, ask) =>
    itemButton(label, id, async () => {
      if (ask && !(await ask())) return;
      await slot.act(label, async () => {
        await change();
        await update();
      });
    });
}

/** Makes the text of a cell that may be long, such as an error. */
export const note = (text) => text && h("span", { class: "note" }, prose(text));

/** Writes one of the API's times, which may be null. */
export const timeText = (time) => time && formatTime(instant(time));

export function secondsText(seconds) {
  if (seconds === null) return null;
  return Math.abs(seconds) < 100 ? `${significant(seconds)} s` : formatDuration(seconds * SECOND);
}
