// A station's changes of state, and their causes.

import { h } from "../../core/dom.js";
import { formatTime, instant } from "../../core/time.js";
import { badge, button, hint, link, table } from "../../core/widgets.js";
import { causeText, magnitudeText } from "../../data/events.js";
import { stateName } from "./model.js";

const TONES = { earthquake: "bad", equipment: "info" };

/** A live change has none until it is read from the store. */
function causeOf(page, change) {
  const { cause, detection } = change;
  if (cause === "unexplained" && detection)
    return link(`Detected ${magnitudeText(detection)} earthquake`, page.href("events", { id: detection.id }));
  return cause && badge(causeText(change), TONES[cause]);
}

/** The newest first. `show(time)` is what a click on one does. */
export function changesTable(page, channels, changes, show) {
  if (!changes.length) return hint("It has not changed state.");
  const { interval, unit } = page.network;
  const cells = (change) => {
    const [time, text] = [instant(change.time), formatTime(instant(change.time), interval)];
    return [
      show ? button(text, () => show(time), { class: "plain", title: "Show it in the chart" }) : text,
      h(
        "span",
        { class: "transition" },
        stateName(change.from),
        "→",
        change.to === null ? "no known state" : stateName(change.to),
      ),
      [causeOf(page, change), !change.significant && " no clear step"],
      ...channels.map((_, at) => unit.format(change.displacement[at], change.sigma[at])),
    ];
  };
  return table(
    ["Time", "State", "Cause", ...channels.map((name) => `#${unit.after(name)}`)],
    changes.toReversed(),
    cells,
    page.network.isFast ? 50 : 500, // in years of days, the earthquake may be the oldest change
  );
}
