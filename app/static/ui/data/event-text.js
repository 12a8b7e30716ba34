// Puts events, and the causes of changes, into a few words.

import { counted, fixed } from "../core/formatting.js";
import { formatTime } from "../core/time.js";

const NO_CAUSE = "no known cause";
const FEWEST_OF_SLOW_SLIP = 4; // stations
const SITE_REASONS = {
  "one-site": "one monument or roof",
  scattered: "stations between them stayed",
  habit: "these stations often move so",
  incoherent: "neighbours disagree, as under snow",
  weather: "small and passing, as from weather",
};

export const magnitudeText = ({ magnitude }) => `M ${fixed(magnitude)}`;

/** Returns an event's `title`, such as "Step at 24 stations", and its `cause`. Neither is ever empty. */
export const describeEvent = (event) => ({ title: eventTitle(event), cause: causeOfEvent(event) });

/** Names an event in one line of a list of choices, with its time and its cause. */
export function eventLine(event, interval) {
  const { title, cause } = describeEvent(event);
  return `${formatTime(event.time, interval)} ${title}: ${cause}`;
}

function causeOfEvent(event) {
  const { kind, earthquake: entry } = event;
  if (event.retracted) return "no earthquake";
  if (kind === "planted") return "simulated";
  if (kind === "site-effect") return SITE_REASONS[event.reason];
  if (kind === "earthquake" || kind === "range-exceedance") {
    if (!entry) return kind === "earthquake" ? "not in the catalogue" : NO_CAUSE;
    return [`${magnitudeText(entry)} in the catalogue`, entry.place].filter(Boolean).join(", ");
  }
  if (event.cause && event.cause !== "unexplained") return causeText(event);
  return looksLikeSlowSlip(event) ? "possibly slow slip" : NO_CAUSE;
}

/** Slow slip takes several stations sideways, and they stay. Water and snow mostly move them up and down. */
function looksLikeSlowSlip({ motion, persistence, stations, channels = [] }) {
  if (motion !== "slow" || persistence === "reverts") return false;
  const wentSideways = ({ offset, sigma }) => {
    const [east, north, up] = ["east", "north", "up"].map((name) => {
      const channel = channels.indexOf(name);
      return offset[channel] / sigma?.[channel] || 0;
    });
    return Math.hypot(east, north) > Math.abs(up);
  };
  const count = stations.filter(wentSideways).length;
  return count >= FEWEST_OF_SLOW_SLIP && count > stations.length / 2;
}

/** Says what caused an event or a change of state. It is empty if no cause was looked for. */
export function causeText({ cause, earthquake, equipment }) {
  if (cause === "earthquake" && earthquake) {
    const distance = earthquake.distance ? `, ${fixed(earthquake.distance / 1000, 0)} km away` : "";
    const name = earthquake.magnitude ? `${magnitudeText(earthquake)} earthquake` : "earthquake";
    return name + distance;
  }
  if (cause === "equipment" && equipment?.length) {
    const changes = new Set(equipment.map(({ change }) => change.replaceAll("_", " ").toLowerCase()));
    return `equipment: ${[...changes].join(", ")}`;
  }
  return cause ?? "";
}

export function eventTitle(event) {
  const stations = counted(event.stations?.length ?? 0, "station");
  switch (event.kind) {
    case "earthquake":
      if (event.retracted) return "Retracted detection";
      return event.magnitude === null ? "Earthquake" : `${magnitudeText(event)} earthquake`;
    case "range-exceedance":
      return `Range exceeded at ${event.stations[0].station}`;
    case "coincident-changes":
      return `Changes at ${stations}`;
    case "lone-step":
      return `Step at ${event.stations[0].station} alone`;
    case "site-effect":
      return `Site effect at ${stations}`;
    case "planted":
      return `Planted ${event.cause} at ${stations}`;
    default:
      return `${event.motion === "slow" ? "Slow motion" : "Step"} at ${stations}`;
  }
}
