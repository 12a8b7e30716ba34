// Describes a station's hidden Markov model.

import { address, path } from "../../api/http.js";
import { counted, fixed, significant } from "../../core/formatting.js";
import { stateColour } from "../../core/palette.js";
import { formatDuration, formatPeriod, formatTime, instant, SECOND } from "../../core/time.js";
import { perYear } from "../../data/change-text.js";
import { link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { facts, hint, inlineHint, row } from "../../widgets/layout.js";
import { table } from "../../widgets/table.js";

const LEAST_SHOWN_CHANCE = 1e-6; // of a transition; a model keeps lower ones only so that none is impossible

/** Shows a state's number beside its colour. */
export const stateName = (state) =>
  h("span", { class: "state" }, h("i", { style: { background: stateColour(state) } }), state);

export function modelSummary(network, model) {
  const channels = model.channels ?? model.means[0].map((_, channel) => `channel ${channel}`);
  const { trend, bends = [] } = model.preprocessing ?? {};
  const decays = bends.filter(({ kind }) => kind === "log" || kind === "exp");
  const rateChanges = bends.filter((bend) => !decays.includes(bend));
  const removed = bends.length ? "rates, seasons and decays" : "trend and seasons";
  const explanation = `Each state's mean ± its scatter${trend ? `, with ${removed} removed` : ""}. `;
  return [
    facts(
      ["Fitted to", model.span && trainingText(network, model)],
      ["States", model.means.length],
      ["Rate between changes", trend && !network.isHighRate && trendRateText(network, trend, rateChanges, channels)],
      ["Rate changes on", timesText(network, rateChanges)],
      ["Decays from", timesText(network, decays)],
      ["Log-likelihood", typeof model.log_likelihood === "number" && likelihoodText(model)],
    ),
    statesTable(network, model, channels),
    hint(explanation, link("As JSON", address(path`models/${model.id}`))),
    h("details", {}, h("summary", {}, "Transitions"), transitionsTable(model)),
  ];
}

function trainingText(network, model) {
  const [from, to] = model.span.map(instant);
  return `${formatPeriod(from, to, network.interval)}, ${counted(model.epochs, "epoch")}`;
}

/** Writes the trend's own rate, with the period that it holds for if the rate changes. */
function trendRateText({ unit, interval }, trend, rateChanges, channels) {
  const rates = channels.map(
    (name, channel) => `${name} ${unit.format(trend.rate[channel], trend.rate_sigma[channel], 2)}`,
  );
  const timesOf = (kind) => rateChanges.filter((bend) => bend.kind === kind).map(({ time }) => instant(time));
  const from = Math.max(...timesOf("earlier-rate"));
  const until = Math.min(...timesOf("rate"));
  const parts = [`${rates.join(", ")} ${perYear(unit)}`];
  if (Number.isFinite(from)) parts.push(`from ${formatTime(from, interval)}`);
  if (Number.isFinite(until)) parts.push(`until ${formatTime(until, interval)}`);
  return parts.join(", ");
}

/** Lists the times of some bends. The terms of one decay share a time, which is written once. */
function timesText({ interval }, bends) {
  const texts = bends.map(({ time }) => formatTime(instant(time), interval));
  return [...new Set(texts)].sort().join(", ");
}

function likelihoodText(model) {
  const origin = model.stop_reason?.replace("_", " ") ?? "given";
  return `${fixed(model.log_likelihood)} (${origin})`;
}

function statesTable(network, model, channels) {
  const { unit } = network;
  const { history } = model;
  const interval = model.interval ? model.interval * SECOND : network.interval;

  function usualStay(state) {
    const chanceToLeave = 1 - model.transitions[state][state];
    return chanceToLeave < 1e-7 ? "for good" : formatDuration(interval / chanceToLeave);
  }

  function firstSeen(state) {
    const start = history.starts[history.states.indexOf(state)];
    return start && formatTime(instant(start), interval);
  }

  const cellsOf = (means, state) => [
    stateName(state),
    ...means.map((mean, channel) => unit.format(mean, Math.sqrt(model.covariances[state][channel][channel]))),
    usualStay(state),
    ...(history ? [firstSeen(state)] : []),
  ];
  const headings = ["State", ...channels.map((name) => `#${unit.label(name)}`), "#Usual stay"];
  if (history) headings.push("#First seen");
  return table(headings, model.means, cellsOf);
}

/** Lists where each state leads. A matrix of twenty states would be too wide to read, and nearly all zeros. */
function transitionsTable(model) {
  function cellsOf(chances, from) {
    const targets = chances.map((chance, to) => {
      const isShown = to !== from && chance >= LEAST_SHOWN_CHANCE;
      return isShown && h("span", { class: "transition" }, stateName(to), inlineHint(significant(chance, 2)));
    });
    return [stateName(from), row(targets)];
  }

  return table(["From", "To, with the chance at each epoch"], model.transitions, cellsOf);
}
