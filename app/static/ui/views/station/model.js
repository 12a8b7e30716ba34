// A station's hidden Markov model, and fitting another.

import { h } from "../../core/dom.js";
import { address, path } from "../../core/http.js";
import { count, fixed } from "../../core/numbers.js";
import { stateColour } from "../../core/palette.js";
import { caveats, Slot } from "../../core/slot.js";
import { formatDuration, formatPeriod, instant, period } from "../../core/time.js";
import { button, choice, facts, hint, labelled, link, row, table } from "../../core/widgets.js";
import { train } from "../segmenting.js";

export const stateName = (state) =>
  h("span", { class: "state" }, h("i", { style: { background: stateColour(state) } }), state);

export function modelSummary(network, model) {
  const { unit, interval } = network;
  const [channels, trend] = [
    model.channels ?? model.means[0].map((_, at) => `channel ${at}`),
    model.preprocessing?.trend,
  ];
  const stay = (state) => {
    const length = (model.interval ? model.interval * 1000 : interval) / (1 - model.transitions[state][state]);
    return model.transitions[state][state] > 1 - 1e-7 ? "for good" : formatDuration(length);
  };
  const cells = (mean, state) => [
    stateName(state),
    ...mean.map((value, at) => unit.format(value, Math.sqrt(model.covariances[state][at][at]))),
    stay(state),
  ];
  const chances = (chances, state) => [stateName(state), ...chances.map((chance) => fixed(chance, 4))];
  return [
    facts(
      [
        "Fitted to",
        model.span && `${formatPeriod(...model.span.map(instant), interval)}, ${count(model.epochs, "epoch")}`,
      ],
      [
        "Rate",
        trend &&
          !network.isFast &&
          `${channels.map((name, at) => `${name} ${unit.format(trend.rate[at], trend.rate_sigma[at], 2)}`).join(", ")} ${unit.name}/yr`,
      ],
      [
        "Log-likelihood",
        typeof model.log_likelihood === "number" &&
          `${fixed(model.log_likelihood)} (${model.stop_reason?.replace("_", " ") ?? "given"})`,
      ],
    ),
    table(["State", ...channels.map((name) => `#${unit.after(name)}`), "#Usual stay"], model.means, cells),
    hint(
      `Each state's mean ± its scatter${trend ? ", with trend and seasons removed" : ""}. `,
      link("As JSON", address(path`models/${model.id}`)),
    ),
    h(
      "details",
      {},
      h("summary", {}, "Transitions"),
      table(["From", ...model.means.map((_, state) => `#to ${state}`)], model.transitions, chances),
    ),
  ];
}

/** Fits a model to what is in view, and makes it the active one. */
export function fitting(page, station, view, fitted) {
  const slot = new Slot(page.signal);
  const states = choice([["auto", "As needed"], 1, 2, 3, 4, 5, 6, 8, 10], "auto");
  const fit = () =>
    slot.act("Fitting", async (task) => {
      const series = { network: page.network.id, stations: [station.station], datetime: period(view.from, view.to) };
      const result = await train({ series, states: Number(states.value) || "auto" }, task, true);
      fitted();
      return caveats(result);
    });
  return h(
    "div",
    {},
    row(labelled("States", states), button("Segment what is shown", fit, { class: "primary" })),
    slot.element,
  );
}
