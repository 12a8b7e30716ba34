// Finds out which of a network's epochs have been searched for events, and plans the run that searches the rest.
//
// A period is [from, to].

import { path } from "../api/http.js";
import { get } from "../api/requests.js";
import { instant, MINUTE, parseTime, SECOND } from "../core/time.js";
import { chainFor } from "./chains.js";

const MOST_UNASKED_EPOCHS = 2_000_000; // a run of well under a minute
const MOST_EPOCHS_OF_A_PART = 8_000_000; // under the server's default limit for one job
// By which a run reaches into what has been analysed: a detector must learn the noise, and an event may lie on the edge.
const OVERLAP_EPOCHS = 400;
const LEAST_HIGH_RATE_OVERLAP = 10 * MINUTE;

/** Names the process that finds a network's events. */
export function detectorOf(network) {
  const canShake = network.isHighRate && network.quantity !== "other";
  return canShake ? "detect-earthquakes" : "network-changes";
}

/**
 * Reads what has been analysed. It has the stored `scan`, the `running` job, and the `chain` and the `schedule` that
 * look after the network, as far as there are any. `periods` have been searched, and `gaps` have not.
 * `addedEpochs` counts those that have come into the searched periods since.
 */
export async function readAnalysis(network, signal) {
  const routes = [path`networks/${network.id}/scans`, "chains", "topics", "schedules"];
  const [found, { chains }, { topics }, { schedules }] = await Promise.all(
    routes.map((route) => get(route, {}, signal)),
  );
  const process = detectorOf(network);
  const scan = found.scans.find((candidate) => candidate.process === process);
  const chain = chainFor(process, network, chains.filter(storesAllEvents), topics);
  const scanned = scan?.periods.map(({ start, end }) => [instant(start), instant(end)]) ?? [];
  const watched = chain && watchedPeriod(network, chain, scan);
  const periods = watched ? [...scanned, watched] : scanned;
  const gaps = gapsBetween(periods, network);
  return {
    process,
    scan,
    chain,
    running: found.running.find((job) => job.process === process),
    schedule: schedules.find((schedule) => findsEvents(schedule, process, network)),
    periods,
    gaps,
    addedEpochs: scan && !chain && !gaps.length ? Math.max(network.epochs - scan.epochs, 0) : 0,
  };
}

const storesAllEvents = ({ steps }) =>
  steps.every(({ filter, inputs }) => filter !== "select" && inputs?.save !== false);

function findsEvents(schedule, process, network) {
  const namesNetwork = JSON.stringify(schedule.inputs ?? {}).includes(JSON.stringify(network.id));
  return !schedule.paused && namesNetwork && (schedule.process.endsWith(process) || schedule.publish === "new-events");
}

/** Returns the period that a chain is sure to have gone through, or null. */
function watchedPeriod(network, chain, scan) {
  if (!chain.watermark) return null;
  const created = instant(chain.created);
  const starts = [parseTime(chain.from, 0) ?? created];
  // A chain gets every epoch that comes after it was made, whatever time that epoch has.
  if (scan && instant(scan.updated) >= created) starts.push(instant(scan.periods.at(-1).end));
  // The latest epochs wait for those of slower stations.
  const end = instant(chain.watermark) + Math.max(2 * network.interval, 10 * SECOND);
  const start = Math.min(...starts);
  return start < end ? [start, end] : null;
}

/** Returns the parts of a network's span that lie in none of some periods. */
export function gapsBetween(periods, { start, end, interval }) {
  const gaps = [];
  let next = start; // the first epoch that no period so far has
  for (const [from, to] of periods.toSorted(([one], [other]) => one - other)) {
    if (from > next && next <= end) gaps.push([next, Math.min(Math.max(from - interval, next), end)]);
    next = Math.max(next, to + interval);
  }
  const lastReached = next - interval;
  if (lastReached < end) gaps.push([Math.min(next, end), end]);
  return gaps;
}

/**
 * Returns the runs that would bring an analysis up to date, the smallest first. Each is {span, epochs, isQuick}, and
 * the one of the whole network has no span.
 */
export function plannedRuns(network, { gaps }) {
  const runOf = (span, epochs) => ({ span, epochs, isQuick: epochs <= MOST_UNASKED_EPOCHS });
  const whole = runOf(null, network.epochs);
  if (whole.isQuick) return [whole];
  // Daily stations are read a region at a time, but a high-rate network is held whole.
  const runs = network.isHighRate && network.epochs > MOST_EPOCHS_OF_A_PART ? [] : [whole];
  if (!gaps.length) return runs;

  const { start, end, interval, stations } = network;
  const [from, to] = gaps.at(-1);
  const longest = (MOST_EPOCHS_OF_A_PART / stations) * interval;
  const usualOverlap = network.isHighRate ? LEAST_HIGH_RATE_OVERLAP : OVERLAP_EPOCHS * interval;
  const overlap = Math.min(usualOverlap, longest / 4);
  const last = Math.min(to + overlap, end);
  const first = Math.max(from - overlap, last - longest, start);
  const isAll = first === start && last === end;
  if (isAll && runs.length) return runs;
  const epochs = Math.min(Math.round((stations * (last - first)) / interval), network.epochs);
  return [runOf([first, last], epochs), ...runs];
}
