// The card with the rates of the stations that are compared.

import { hasRole } from "../../../api/token.js";
import { fixed, NO_VALUE } from "../../../core/formatting.js";
import { formatPeriod, instant, MINUTE } from "../../../core/time.js";
import { perYear } from "../../../data/change-text.js";
import { readDecisions } from "../../../data/decisions.js";
import { readActiveModel } from "../../../data/models.js";
import { fitTrajectories } from "../../../data/trajectories.js";
import { Caption, frameOf } from "../../../widgets/caption.js";
import { button } from "../../../widgets/controls.js";
import { notAnalysed } from "../../../widgets/data-states.js";
import { h } from "../../../widgets/dom.js";
import { badge, card, hint } from "../../../widgets/layout.js";
import { caveats } from "../../../widgets/notices.js";
import { Slot } from "../../../widgets/slot.js";
import { table } from "../../../widgets/table.js";
import { motionOfFit, motionOfModel } from "../../shared/trend-switch.js";
import { ratesFile } from "../files.js";
import { isShort } from "../fit-cards.js";
import { titled } from "../titled.js";
import { kilometresApart, stationLink } from "./selection.js";

const FIT_LIFE = 10 * MINUTE;
const FROM_MODELS =
  "Any rates here are those of the stored models, which leave out slow slip that recurs. " +
  "Fitting the trajectories needs the role `compute`.";

// The last comparison's fits, each as {fit, fittedAt}, so that adding a station fits only that one
let keptFits = new Map();

/** Has the card's `element`. The rates are those of new trajectories, or for one who may only read of stored models. */
export class ComparedRates {
  /** `onMotions(motions)` is called with a Map of the stations' smooth motions, by code. */
  constructor(page, stations, onMotions) {
    Object.assign(this, { page, network: page.network, stations, onMotions });
    this.slot = new Slot(page.signal);
    this.element = card(null, this.slot.element);
    if (hasRole("compute")) this.#fit();
    else this.slot.load("Loading the models", ({ signal }) => this.#readModels(signal));
  }

  #fit() {
    this.slot.load("Fitting the trajectories", async (task) => {
      const { network, stations } = this;
      const keys = await Promise.all(stations.map((station) => keyOf(network, station, task.signal)));
      const isKept = (key) => Date.now() - keptFits.get(key)?.fittedAt < FIT_LIFE;
      const unfitted = stations.filter((_, index) => !isKept(keys[index]));
      const result = unfitted.length ? await fitTrajectories(network, unfitted, task) : { fits: [] };
      const entries = stations.map(({ station: code }, index) => {
        const fit = result.fits.find(({ station }) => station === code);
        return [keys[index], fit ? { fit, fittedAt: Date.now() } : keptFits.get(keys[index])];
      });
      keptFits = new Map(entries.filter(([, entry]) => entry));
      const fits = [...keptFits.values()].map(({ fit }) => fit);
      this.onMotions(new Map(fits.map((fit) => [fit.station, motionOfFit(fit)])));
      return [this.#content(fits), caveats(result)];
    });
  }

  async #readModels(signal) {
    const { network, stations } = this;
    const models = await Promise.all(stations.map(({ station }) => readActiveModel(network, station, signal)));
    const motions = new Map();
    const rates = [];
    stations.forEach((station, index) => {
      const motion = motionOfModel(models[index], station);
      if (!motion || !models[index].span) return;
      const [from, to] = models[index].span.map(instant);
      motions.set(station.station, motion);
      rates.push({ ...motion.parts.trend, station: station.station, channels: motion.channels, from, to });
    });
    this.onMotions(motions);
    const start = button("Fit the trajectories", () => this.#fit());
    return [rates.length > 0 && this.#content(rates), notAnalysed(FROM_MODELS, start)];
  }

  /** Lists fits, of which it needs only the `station`, `channels`, `rate`, `rate_sigma`, `from` and `to`. */
  #content(fits) {
    const { page, network, stations } = this;
    const { unit, interval } = network;
    const channels = network.channels.filter((name) => fits.some((fit) => fit.channels.includes(name)));
    const caption = new Caption(page, {
      data: [{ label: "Rates", extension: "csv", make: () => ratesFile(network, fits) }],
    });
    caption.show({
      subject: "Rates",
      stations: stations.map(({ station }) => station),
      period: [Math.min(...fits.map(({ from }) => from)), Math.max(...fits.map(({ to }) => to))],
      frame: frameOf(stations),
      units: perYear(unit),
    });

    function cellsOf(station) {
      const fit = fits.find((one) => one.station === station.station);
      const rates = channels.map((name) => {
        const channel = fit?.channels.indexOf(name);
        return channel >= 0 ? unit.format(fit.rate[channel], fit.rate_sigma[channel], 2) : NO_VALUE;
      });
      const doubts = fit && [
        fit.steady === false && badge("no steady rate", "bad"),
        isShort(fit) && badge("short record", "bad"),
      ];
      const record = fit ? [formatPeriod(fit.from, fit.to, interval), " ", doubts] : "not fitted";
      return [stationLink(page, station), ...rates, fixed(kilometresApart(stations[0], station), 0), record];
    }

    const headings = ["Station", ...channels.map((name) => `#${name}`), `#km from ${stations[0].station}`, "Fitted to"];
    return [
      titled("Rates", caption),
      h("div", { class: "rates" }, table(headings, stations, cellsOf)),
      hint("Each rate is of the station's whole record, whatever the charts show. The ± is one sigma."),
    ];
  }
}

/** Returns a text that changes when a station's epochs or its decisions do. */
async function keyOf(network, { station, epochs, end }, signal) {
  const decisions = await readDecisions(network.id, station, signal);
  return JSON.stringify([network.id, station, epochs, end, decisions]);
}
