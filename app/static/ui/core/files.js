// Makes the files that a view gives to download, and their names.

import { DAY, formatTime, iso } from "./time.js";

const NEEDS_QUOTES = /[",\r\n]/;
const LOOKS_LIKE_A_FORMULA = /^'*[-=+@#\s]/; // as the API's own CSV has it
const NOT_FOR_A_NAME = /[^\p{L}\p{N}.+-]+/gu;
const LONGEST_NAME_PART = 60;
const URL_LIFE = 60_000; // milliseconds in which the browser must begin to save a file

/** Makes a CSV file. A cell is a number, a text, or null. A text stays text in a spreadsheet. */
export function csvFile(headings, rows) {
  const lines = [headings, ...rows].map((cells) => `${cells.map(csvCell).join(",")}\n`);
  return new Blob(lines, { type: "text/csv" });
}

export const jsonFile = (document) => new Blob([JSON.stringify(document, null, 2)], { type: "application/json" });

function csvCell(value) {
  if (value === null || value === undefined || Number.isNaN(value)) return "";
  if (typeof value !== "string") return String(value);
  const text = LOOKS_LIKE_A_FORMULA.test(value) ? `'${value}` : value;
  return NEEDS_QUOTES.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** Joins the parts of a file's name, such as its network and its station. Those with no value are left out. */
export function fileName(parts, extension) {
  const safeParts = parts.filter(Boolean).map((part) => part.replace(NOT_FOR_A_NAME, "-").slice(0, LONGEST_NAME_PART));
  return `${safeParts.join("_")}.${extension}`;
}

/** Writes an instant for a file's name, where a colon is not allowed. */
export function timeInName(time, interval) {
  if (interval >= DAY) return formatTime(time, DAY);
  return iso(time).replace(/:|\.\d+/g, "");
}

/** Has the browser save a file. */
export function saveFile(blob, name) {
  const anchor = document.createElement("a");
  anchor.href = URL.createObjectURL(blob);
  anchor.download = name;
  anchor.click();
  setTimeout(() => URL.revokeObjectURL(anchor.href), URL_LIFE);
}
