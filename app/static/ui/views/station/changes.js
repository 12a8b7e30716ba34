// A station's changes of state, and their causes.

import { h } from "../../core/dom.js";
import { formatTime, instant } from "../../core/time.js";
import { badge, button, hint, table } from "../../core/widgets.js";
import { causeText } from "../../data/events.js";
import { stateName } from "./model.js";

const TONES = { earthquake: "bad", equipment: "info" };

/** The newest first. `show(time)` is what a click on one does. */
export function changesTable(network, channels, changes, show) {
  if (!changes.length) return hint("It has not changed state.");
  const { interval, unit } = network;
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
      change.cause && [badge(causeText(change), TONES[change.cause]), !change.significant && " no clear step"],
      ...channels.map((_, at) => unit.format(change.displacement[at], change.sigma[at])),
    ];
  };
  return table(
    ["Time", "State", "Cause", ...channels.map((name) => `#${unit.after(name)}`)],
    changes.toReversed(),
    cells,
  );
}
