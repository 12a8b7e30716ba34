// A field for a time in UTC. A browser's own date field would show local time, in a local order.

import { formatTime, parseTime } from "../core/time.js";
import { h } from "./dom.js";

const HOW_TO_WRITE = "Write a time in UTC, such as 2019-07-06 or 2019-07-06 03:19:53";

/** Returns the field's `element`, and `show(time)`. `onChange` gets an instant, and a bare date is at `timeOfDay`. */
export function timeField(label, interval, onChange, timeOfDay) {
  const size = formatTime(0, interval).length;
  const element = h("input", { class: "time", size, "aria-label": `${label}, UTC`, spellcheck: "false" });
  let isEdited = false;

  element.addEventListener("input", () => {
    isEdited = true;
    element.setCustomValidity("");
  });
  element.addEventListener("change", () => {
    isEdited = false;
    const time = parseTime(element.value, timeOfDay);
    element.setCustomValidity(time === null ? HOW_TO_WRITE : "");
    element.title = element.validationMessage;
    if (time !== null) onChange(time);
    // Reporting takes the focus, which the user may just have moved on.
    else if (document.activeElement === element) element.reportValidity();
  });

  function show(time) {
    const isBeingTyped = isEdited && document.activeElement === element;
    if (isBeingTyped) return;
    element.setCustomValidity("");
    element.title = "";
    element.value = formatTime(time, interval);
  }

  return { element, show };
}
