// Instants are milliseconds since 1970, and are shown in UTC.

import { h } from "./dom.js";

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
export const YEAR = 365.25 * DAY;

let last = { text: null, time: Number.NaN };

/** Of the API's text. A live message has the same one for thousands of stations. */
export function instant(text) {
  if (text !== last.text) last = { text, time: Date.parse(text) };
  return last.time;
}

export const iso = (time) => new Date(Math.round(time)).toISOString().replace(".000Z", "Z");

export const period = (from, to) => `${iso(Math.floor(from))}/${iso(Math.ceil(to))}`;

/** As finely as epochs `interval` apart need. */
export function formatTime(time, interval = SECOND) {
  const text = new Date(Math.round(time)).toISOString().replace("T", " ");
  return text.slice(0, interval >= DAY ? 10 : interval >= SECOND ? 19 : interval >= 100 ? 21 : 23);
}

export function formatPeriod(from, to, interval) {
  const [start, end] = [formatTime(from, interval), formatTime(to, interval)];
  const isOneDay = interval < DAY && start.slice(0, 10) === end.slice(0, 10);
  return start === end ? start : `${start} to ${isOneDay ? end.slice(11) : end}`;
}

const UNITS = [
  [YEAR, "years"],
  [DAY, "days"],
  [HOUR, "h"],
  [MINUTE, "min"],
];

export function formatDuration(length) {
  const [unit, name] = UNITS.find(([size]) => length >= 2 * size) ?? [SECOND, "s"];
  return length === DAY ? "1 day" : `${Number((length / unit).toFixed(length < 10 * unit ? 1 : 0))} ${name}`;
}

export function formatRate(interval) {
  if (interval === DAY) return "daily";
  return interval <= SECOND ? `${Number((SECOND / interval).toFixed(2))} Hz` : `every ${formatDuration(interval)}`;
}

const TYPED = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:\.\d+)?)?\s*(Z|[+-]\d\d:\d\d)?)?$/i;

/** What a person typed, or an address holds; null if it is no time. A bare date is at `timeOfDay`. */
export function parseTime(text, timeOfDay = DAY / 2) {
  const [, date, clock, seconds = ":00", zone = "Z"] = TYPED.exec(text?.trim() ?? "") ?? [];
  const midnight = Date.parse(date);
  if (Number.isNaN(midnight) || formatTime(midnight, DAY) !== date) return null;
  const time = clock ? Date.parse(`${date}T${clock}${seconds}${zone.toUpperCase()}`) : midnight + timeOfDay;
  return Number.isNaN(time) ? null : time;
}

export function parsePeriod(text) {
  const [start, end = start] = (text ?? "").split("/");
  const [from, to] = [parseTime(start, 0), parseTime(end, DAY - 1)];
  return from !== null && to !== null && from <= to ? [from, to] : null;
}

/** A browser's own date field would show local time, in a local order. */
export function timeField(label, interval, onchange, timeOfDay) {
  let isEdited = false;
  const changed = () => {
    const time = parseTime(element.value, timeOfDay);
    element.setCustomValidity(time === null ? "Write a time in UTC, such as 2019-07-06 or 2019-07-06 03:19:53" : "");
    isEdited = false;
    if (element.reportValidity()) onchange(time);
  };
  const edited = () => {
    isEdited = true;
    element.setCustomValidity("");
  };
  const attributes = { class: "time", size: formatTime(0, interval).length, "aria-label": `${label}, UTC` };
  const element = h("input", { ...attributes, spellcheck: "false", oninput: edited, onchange: changed });
  const show = (time) => {
    if (isEdited && document.activeElement === element) return;
    element.setCustomValidity("");
    element.value = formatTime(time, interval);
  };
  return { element, show };
}
