// The field for the times of a schedule: a few usual choices, the cron expression, and when it would next run.

import { get } from "../../api/requests.js";
import { debounced } from "../../core/timing.js";
import { choice, labelled } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { hint, row, stack } from "../../widgets/layout.js";
import { prose } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { timeText } from "./listing.js";

const TYPING_PAUSE = 400; // milliseconds

export const DAILY = "30 4 * * *";

const USUAL_TIMES = [
  ["", "Other times"],
  ["*/15 * * * *", "Every quarter of an hour"],
  ["0 * * * *", "Every hour"],
  [DAILY, "Every day at 04:30"],
  ["30 4 * * MON", "Every Monday at 04:30"],
  ["30 4 1 * *", "On the 1st of each month at 04:30"],
];

/** Returns the field's `element`, and the `input` that has the expression. */
export function cronField(expression, signal) {
  const input = h("input", { value: expression, required: true, spellcheck: "false" });
  const usualChoice = choice(USUAL_TIMES, expression);
  const preview = new Slot(signal);
  preview.element.role = "status";

  async function describeTimes(task) {
    const cron = input.value.trim();
    if (!cron) return hint("Write minute, hour, day, month and weekday.");
    try {
      const { times } = await get("schedule-times", { cron }, task.signal);
      return hint(`Next runs (UTC): ${times.map(timeText).join(", ")}`);
    } catch (error) {
      if (error.status !== 400) throw error;
      return h("p", { class: "refusal" }, prose(error.message.replace(/^query\.cron: /, "")));
    }
  }

  const showTimes = () => preview.load("Finding the next runs", describeTimes);
  const showTimesSoon = debounced(TYPING_PAUSE, signal, showTimes);
  // This comes before the form hears of the event, and so before it reads the expression.
  usualChoice.addEventListener("input", () => {
    input.value = usualChoice.value || input.value;
    showTimes();
  });
  input.addEventListener("input", () => {
    usualChoice.value = USUAL_TIMES.some(([usual]) => usual === input.value) ? input.value : "";
    showTimesSoon();
  });
  showTimes();
  return {
    element: stack(row(labelled("When (UTC)", usualChoice), labelled("As cron", input)), preview.element),
    input,
  };
}
