// Boxes that tell the user what is missing, what to beware of, or what has failed.

import { Problem } from "../api/http.js";
import { button } from "./controls.js";
import { h } from "./dom.js";
import { row } from "./layout.js";

const MOST_CAVEATS = 200;

/** Turns the names that a text has between backticks, as the API's messages do, into code. */
export function prose(text) {
  const parts = text.split("`");
  return parts.map((part, index) => (index % 2 === 1 ? h("code", {}, part) : part));
}

/** Makes a box of text, with any buttons or links below it. */
export function notice(text, ...actions) {
  return h("div", { class: "notice" }, h("p", {}, prose(text)), actions.some(Boolean) && row(actions));
}

export function warning(text, ...actions) {
  const element = notice(text, ...actions);
  element.classList.add("warning");
  return element;
}

/** Lists a result's warnings and skipped stations, folded away. Returns null if it has neither. */
export function caveats({ warnings = [], skipped = [] }) {
  const lines = [...warnings, ...skipped.map(({ station, reason }) => `${station}: ${reason}`)];
  if (!lines.length) return null;
  const summary = [];
  if (warnings.length) summary.push(`Warnings (${warnings.length})`);
  if (skipped.length) summary.push(`${skipped.length} skipped, and why`);
  const items = lines.slice(0, MOST_CAVEATS).map((line) => h("li", {}, prose(line)));
  return h("details", { class: "caveats" }, h("summary", {}, summary.join("; ")), h("ul", {}, items));
}

/** Shows an error, with a button to try again. Any error but a Problem is our fault, and goes to the console too. */
export function failure(error, retry) {
  const isExpected = error instanceof Problem;
  if (!isExpected) reportError(error);
  const text = isExpected ? error.message : `The page failed (${error.message}). Reload it.`;
  const retryButton = button(error.status === 401 ? "Enter a token" : "Try again", retry);
  const element = notice(text, retryButton, !isExpected && button("Reload", () => location.reload()));
  element.classList.add("failure");
  element.role = "alert";
  return element;
}
