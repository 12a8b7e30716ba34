// Chooses the period over which the stations' health is judged, and the limits of their latency.

import { DAY, HOUR, parsePeriod, parseTime, period, YEAR } from "../../core/time.js";
import { button, labelled } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { row } from "../../widgets/layout.js";
import { timeField } from "../../widgets/time-field.js";

const USUAL_EPOCHS = 365; // in a period, unless they are of high rate
const LIMITS = { late_after: "Late after (s)", silent_after: "Silent after (s)" };

/** Returns the usual period that ends at a time: an hour of high-rate data, or a year of daily data. */
export function periodUntil(network, end) {
  const length = network.isHighRate ? HOUR : Math.min(USUAL_EPOCHS * network.interval, YEAR);
  return [end - length, end];
}

/** Returns the period that the address names, or that ends at its time. Returns null if it has neither. */
export function askedPeriod({ network, parameters }) {
  if (parameters.live) return null;
  const time = parseTime(parameters.t);
  return parsePeriod(parameters.period) ?? (time === null ? null : periodUntil(network, time));
}

/** Returns the limits that the address sets, as the API takes them. */
export function latencyLimits({ parameters }) {
  const given = Object.keys(LIMITS).filter((name) => Number(parameters[name]) > 0);
  return Object.fromEntries(given.map((name) => [name, Number(parameters[name])]));
}

/** Returns the controls' `element`, and `show(start, end)` for the period that was judged. */
export function healthControls(page, span) {
  const { network } = page;
  let judged = span ?? [network.start, network.end];

  const choose = (from, to) => page.change({ period: period(from, to), t: null, live: null });
  // An end that is put beyond the other takes the whole period along.
  const length = () => judged[1] - judged[0];
  const setFrom = (time) => choose(time, time <= judged[1] ? judged[1] : time + length());
  const setTo = (time) => choose(time >= judged[0] ? judged[0] : time - length(), time);
  const fromField = timeField("From", network.interval, setFrom, 0);
  const toField = timeField("To", network.interval, setTo, DAY - 1);

  function show(start, end) {
    judged = [start, end];
    fromField.show(start);
    toField.show(end);
  }

  const isWholeRecord = span !== null && span[0] <= network.start && span[1] >= network.end;
  const choices = [
    button("At present", () => page.change({ live: 1, period: null, t: null }), { "aria-pressed": String(!span) }),
    button("Whole record", () => choose(network.start, network.end), { "aria-pressed": String(isWholeRecord) }),
  ];
  const element = row(
    h("span", { class: "joined" }, choices),
    h("span", { class: "period" }, fromField.element, "to", toField.element),
    Object.entries(LIMITS).map(([name, label]) => labelled(label, limitField(page, name))),
  );
  return { element, show };
}

function limitField(page, name) {
  const value = latencyLimits(page)[name];
  const input = h("input", { type: "number", min: 0.001, step: "any", placeholder: "usual", value });
  input.addEventListener("change", () => {
    if (input.reportValidity()) page.change({ [name]: input.value });
  });
  return input;
}
