// The table of a station's changes, with their kinds, their sizes and their causes.

import { formatPeriod, instant, iso } from "../../core/time.js";
import { measuresOf } from "../../data/change-text.js";
import { causeText, magnitudeText } from "../../data/event-text.js";
import { button, link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { badge, inlineHint, row } from "../../widgets/layout.js";
import { table } from "../../widgets/table.js";
import { stateName } from "./model.js";

const TONES = { earthquake: "bad", equipment: "info" };

/**
 * Lists the changes, the newest first. If there are `actions`, a click on a change's time calls `show(from, to)`, and
 * its button Forbid calls `forbid(change)`. Only the changes of a model have states.
 */
export function changesTable(page, channels, changes, actions) {
  const hasStates = changes.some((change) => "from" in change);
  const { interval, unit, isHighRate } = page.network;

  function timeCell(change) {
    const from = instant(change.time);
    const to = change.end ? instant(change.end) : from;
    const text = formatPeriod(from, to, interval);
    if (!actions) return text;
    return button(text, () => actions.show(from, to), { class: "plain", title: "Show it in the chart" });
  }

  function actionsCell(change) {
    const mapHref = page.href("map", { t: iso(instant(change.time)), station: page.parameters.station });
    // A forced step is taken back in the list of decisions.
    const forbidButton = !change.forced && button("Forbid", () => actions.forbid(change), { class: "plain" });
    return row(link("Map", mapHref, { title: "See the network at this time" }), forbidButton);
  }

  function cellsOf(change) {
    const measures = measuresOf(change, unit);
    const cells = [
      timeCell(change),
      lines(measures.map(({ label }) => label)),
      [change.forced && badge("forced", "good"), causeOf(page, change), isUnclear(change) && " no clear step"],
      ...channels.map((_, channel) => lines(measures.map(({ values }) => values[channel]))),
    ];
    if (hasStates) cells.push(transitionOf(change));
    if (actions) cells.push(actionsCell(change));
    return cells;
  }

  const headings = ["Time", "Change", "Cause", ...channels.map((name) => `#${unit.label(name)}`)];
  if (hasStates) headings.push("State");
  if (actions) headings.push("Actions");
  // In years of days, the earthquake may be the oldest change, and must not be behind "Show more".
  const portion = isHighRate ? 50 : 500;
  return h("div", { class: "changes" }, table(headings, changes.toReversed(), cellsOf, portion));
}

const isUnclear = ({ kind, significant }) => kind === "step" && !significant;

/** Puts texts one below the other. All but the first are quiet. */
const lines = ([first, ...others]) => [first, others.map((text) => h("div", { class: "hint" }, text))];

function transitionOf({ from, to, kind }) {
  if (from === to) return h("span", { class: "transition" }, "stays ", stateName(from));
  const arrow = kind === "excursion" ? "⇄" : "→";
  return h("span", { class: "transition" }, stateName(from), arrow, to === null ? " no known state" : stateName(to));
}

function causeOf(page, change) {
  const { cause, detection, earthquake } = change;
  if (!cause) return inlineHint("not yet known"); // a live message may have none
  const isOnlyDetected = cause === "unexplained" || earthquake?.source === "detection";
  if (detection && isOnlyDetected) {
    return link(`Detected ${magnitudeText(detection)} earthquake`, page.href("events", { id: detection.id }));
  }
  return badge(causeText(change), TONES[cause]);
}
