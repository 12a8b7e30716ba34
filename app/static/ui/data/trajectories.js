// Fits stations' trajectories, and gives the spectra of their residuals. Both need the role `compute`.
//
// A `fit` is the API's trajectory of one station, with `from` and `to`, the instants of its first and last epoch, and
// `residuals`, a series in the API's unit. It has `changes`, `changed` and `interval` as a station's runs have them.

import { compute } from "../api/jobs.js";
import { instant } from "../core/time.js";
import { appendEpochs, emptySeries, readSeries } from "./series.js";

const LONGEST_BRIDGED_GAP = 10; // epochs; the curve is known only at the epochs that were fitted

/** Fits the whole records of some stations. Returns their `fits`, with the result's `warnings` and `skipped`. */
export async function fitTrajectories(network, stations, task) {
  const codes = stations.map(({ station }) => station);
  const result = await compute("trajectory", { series: { network: network.id, stations: codes } }, task);
  const fits = result.stations.map((trajectory) => {
    const { channels } = stations.find(({ station }) => station === trajectory.station);
    const residuals = emptySeries(trajectory.station, channels, LONGEST_BRIDGED_GAP * network.interval);
    appendEpochs(
      residuals,
      result.series.find(({ station }) => station === trajectory.station),
    );
    return {
      ...trajectory,
      residuals,
      from: residuals.time[0],
      to: residuals.time.at(-1),
      changes: trajectory.changes.map(withCause),
      changed: trajectory.changes.map(({ time }) => instant(time)),
      interval: network.interval,
    };
  });
  return { fits, warnings: result.warnings, skipped: result.skipped };
}

/** Fits one station. Its fit also has `warnings`, and `curve`, the series of the trajectory's own values. */
export async function fitTrajectory(network, station, task) {
  const { station: code, channels, start, end } = station;
  const [{ fits, warnings }, [stored]] = await Promise.all([
    fitTrajectories(network, [station], task),
    readSeries(network, [code], { span: [start, end], channels }, task.signal),
  ]);
  const [fit] = fits;
  return { ...fit, warnings, curve: difference(stored, fit.residuals) };
}

/** Returns the API's spectrum of what a station's trajectory leaves. */
export async function computeSpectrum(network, code, task) {
  const { stations } = await compute("spectrum", { series: { network: network.id, stations: [code] } }, task);
  return stations[0];
}

/** Returns a fit's rate, seasons, decays and changes of rate as {trend, bends}, which `smoothMotion` takes. */
export function smoothPartsOf(fit) {
  const decays = fit.steps.flatMap(({ time, decays }) =>
    decays.map(({ kind, relaxation, amplitude }) => ({ kind, time, relaxation, size: amplitude })),
  );
  const trend = { reference_time: fit.reference_time, rate: fit.rate, seasons: fit.seasons };
  return { trend, bends: [...decays, ...rateBendsOf(fit)] };
}

/** The fit's own rate is that of the longest period between changes of rate, so earlier ones bend the past. */
function rateBendsOf({ changes, from, to }) {
  const rateChanges = changes.filter(({ kind }) => kind === "rate");
  const edges = [from, ...rateChanges.map(({ time }) => instant(time)), to];
  const lengths = edges.slice(1).map((edge, index) => edge - edges[index]);
  const longest = lengths.indexOf(Math.max(...lengths));
  return rateChanges.map(({ time, rate_change: size }, index) => ({
    kind: index < longest ? "earlier-rate" : "rate",
    time,
    size,
  }));
}

/** Gives a trajectory's change the `cause` and the `detection` that one of the stored states has. */
function withCause(change) {
  const detection = change.earthquake?.source === "detection" ? change.earthquake : null;
  return { ...change, cause: change.cause ?? "unexplained", detection };
}

/** Subtracts the residuals from the stored series, at the epochs of the residuals. */
function difference(stored, residuals) {
  const rowByTime = new Map(stored.time.map((time, row) => [time, row]));
  const columns = residuals.columns.map((column, channel) =>
    column.map((residual, index) => {
      const value = stored.columns[channel][rowByTime.get(residuals.time[index])] ?? null;
      return value === null || residual === null ? null : value - residual;
    }),
  );
  return { ...residuals, columns };
}
