// Chooses the event that the overview shows when its address names none.

import { parseTime } from "../../core/time.js";
import { byStrength, byTime } from "./event-list.js";

const NEAR_EPOCHS = 60;

const distanceOf = (event, time) => Math.max(event.time - time, time - event.end, 0);

/** Tells whether a time, which may be null, lies within the charts of an event. */
export const isNear = (event, time, network) =>
  time !== null && distanceOf(event, time) <= NEAR_EPOCHS * network.interval;

/**
 * Returns the event that is nearest to the parameter `t`. With no time it is the newest of a live network, and the
 * clearest of any other. Those in the viewport go first, and then those of the parameter `station`.
 */
export function foremost(events, view, { t, station }, isLive) {
  const time = parseTime(t);
  if (time !== null) return events.toSorted((one, other) => distanceOf(one, time) - distanceOf(other, time))[0];
  const isInView = (event) => event.end >= view.from && event.time <= view.to;
  const hasStation = (event) => event.stations.some((moved) => moved.station === station);
  const rank = (event) => 2 * isInView(event) + hasStation(event);
  const order = isLive ? byTime : byStrength;
  return events.toSorted((one, other) => rank(other) - rank(one) || order(one, other))[0];
}
