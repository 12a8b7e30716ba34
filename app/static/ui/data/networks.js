// Reads the networks, and answers questions about their times.
//
// A network is the API's document, with `interval`, `start` and `end` in milliseconds, `isHighRate`, `isDaily`, and
// its `unit`.

import { path } from "../api/http.js";
import { get } from "../api/requests.js";
import { unitOf } from "../core/formatting.js";
import { quantile } from "../core/numbers.js";
import { DAY, instant, MINUTE, SECOND } from "../core/time.js";

const LONGEST_HIGH_RATE_INTERVAL = 30 * SECOND;
const SHORTEST_DAILY_INTERVAL = 0.9 * DAY; // as the server has it

function networkOf(described) {
  const interval = described.interval ? described.interval * SECOND : DAY;
  const [start, end] = described.span?.map(instant) ?? [];
  const isHighRate = interval <= LONGEST_HIGH_RATE_INTERVAL;
  const isDaily = interval > SHORTEST_DAILY_INTERVAL;
  return { ...described, interval, start, end, isHighRate, isDaily, unit: unitOf(described.quantity) };
}

export async function readNetworks(signal) {
  const { networks } = await get("networks", {}, signal);
  return networks.map(networkOf);
}

export const readNetwork = async (id, signal) => networkOf(await get(path`networks/${id}`, {}, signal));

/** Returns the time that a network has reached, given each station's last epoch. A few wild clocks do not move it. */
export const timeReached = (lastEpochs) => quantile(lastEpochs, 0.9);

/** Returns how long a station may lag before it counts as silent. This is the chains' default. */
export const allowedLag = (network) => Math.max(10 * network.interval, 10 * SECOND);

/** Tells whether new epochs are to be expected. */
export async function isFed(network, signal) {
  if (Math.abs(Date.now() - network.end) < MINUTE) return true;
  const { sources } = await get("sources", {}, signal);
  return sources.some((source) => source.network === network.id && source.status === "running");
}

/** Returns as much of a network's span as holds about so many epochs, around a time, as [from, to]. */
export function spanAround(network, time, epochs, shortest = 0) {
  if (network.epochs <= epochs) return [network.start, network.end + 1];
  const length = Math.max((epochs / network.stations) * network.interval, shortest);
  const from = Math.max(Math.min(time - length / 4, network.end - length), network.start);
  return [from, Math.min(from + length, network.end) + 1];
}
