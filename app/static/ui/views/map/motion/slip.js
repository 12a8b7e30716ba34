// The overlay of an earthquake's slip on its fault, with the offsets that were observed and those that it predicts.

import { fixed, significant, withSigma } from "../../../core/formatting.js";
import { highest } from "../../../core/numbers.js";
import { GREY, SKY } from "../../../core/palette.js";
import { instant, iso, MINUTE, period } from "../../../core/time.js";
import { hasPlace } from "../../../data/features.js";
import { GNSS_CHANNELS } from "../../../data/series.js";
import { arrowKey, arrowsOf } from "../../../map/arrows.js";
import { ColourScale, RISING } from "../../../map/colour-scale.js";
import { FaultPatches } from "../../../map/fault-patches.js";
import { makeMark, NO_DATA_MARK } from "../../../map/marks.js";
import { button, link } from "../../../widgets/controls.js";
import { noData, notAnalysed } from "../../../widgets/data-states.js";
import { h } from "../../../widgets/dom.js";
import { facts } from "../../../widgets/layout.js";
import { caveats } from "../../../widgets/notices.js";
import { EventChoice } from "./event-choice.js";
import { LatestResult } from "./latest-result.js";
import { ellipseSwitch, vectorTable, vectorTexts, wantsEllipses, withPlaces } from "./vectors.js";

const USED_MARK = makeMark("circle", 3.5, GREY);
const STATIONS_IN_FIRST_VIEW = 12;
const LEAST_LOCATION_SIGMA_KM = 20; // of an epicentre that is only the centre of the stations that moved

const magnitudeOf = (event) => event.earthquake?.magnitude ?? event.magnitude ?? 0;
const isEarthquake = (event) => event.kind === "earthquake" || event.cause === "earthquake";

export class Slip {
  static title = "An earthquake's slip";
  static working = "Finding the slip";
  #latest = new LatestResult();

  constructor(page, stations, update) {
    this.page = page;
    this.stations = stations;
    const suits = (event) => isEarthquake(event) && (hasPlace(event) || hasPlace(event.earthquake));
    this.events = new EventChoice(page, update, { label: "Earthquake", suits, sizeOf: magnitudeOf });
    this.controls = [this.events.element, ellipseSwitch(page, update)];
  }

  keyAt(state) {
    return `${this.events.keyAt(state)} ${wantsEllipses(this.page)}`;
  }

  async load({ events }, task) {
    const { page } = this;
    if (!events) return {};
    const event = await this.events.read(events, task.signal);
    if (!event) {
      const text = "No earthquake is stored for this network. Its events are found when you open its overview.";
      return { key: notAnalysed(text, link("Open the overview", page.href("overview"), { class: "button" })) };
    }
    const result = await this.#latest.of(
      "finite-fault",
      { series: this.#seriesOf(event), ...hypocentreOf(event) },
      task,
    );
    if (result.reason) {
      const showOffsets = button("Show its offsets", () => page.change({ arrows: "offset", t: iso(event.time) }));
      return { key: [noData(`The offsets cannot tell the slip: ${result.reason}.`, showOffsets), caveats(result)] };
    }
    return this.#picture(event, result);
  }

  /** Selects the series. A high-rate record may be far longer than the minutes that matter. */
  #seriesOf({ time }) {
    const { id, isHighRate } = this.page.network;
    return { network: id, datetime: isHighRate ? period(time - 10 * MINUTE, time + 15 * MINUTE) : undefined };
  }

  #picture(event, result) {
    const stations = withPlaces(result.stations, this.stations).map((entry) => ({ channels: GNSS_CHANNELS, ...entry }));
    const arrows = { ...arrowsOf(stations, "offset", "mm"), hasEllipses: wantsEllipses(this.page) };
    const predicted = {
      ...arrowsOf(stations, "predicted", "mm"),
      scale: arrows.scale,
      colour: SKY,
      width: 3.5,
      hasEllipses: false,
    };
    const patches = result.patches.map(({ properties }) => properties);
    const scale = new ColourScale(RISING, 0, highest(patches.map(({ slip }) => slip)));
    const ground = new FaultPatches(result.patches, ({ slip }) => scale.colourOf(slip), patchText);
    const observedText = vectorTexts(stations, "offset", "mm");
    const predictedText = vectorTexts(
      stations.map((station) => ({ ...station, sigma: null })),
      "predicted",
      "mm",
    );

    function lookOf(code) {
      if (!observedText(code)) return { mark: NO_DATA_MARK, text: () => "No static offset" };
      const lines = [`Observed: ${observedText(code)}`, `Predicted: ${predictedText(code)}`];
      return { mark: USED_MARK, text: () => lines.map((line) => h("div", {}, line)) };
    }

    const originTime = event.earthquake ? instant(event.earthquake.time) : event.time;
    return {
      key: [
        mechanismFacts(result),
        scale.key("Slip, m", (slip) => significant(slip, 2)),
        arrowKey(arrows, ", observed"),
        arrowKey(predicted, ", predicted"),
        caveats(result),
      ],
      caption: { subject: "Slip", period: [originTime, originTime], units: "slip in m, offsets in mm" },
      table: vectorTable(stations, ["offset", "sigma", "predicted"], "m"),
      features: result.patches,
      contentAt: () => ({ ground, arrows, predicted }),
      lookOf,
      time: event.end,
      focus: [...patches, ...stations.slice(0, STATIONS_IN_FIRST_VIEW)].filter(hasPlace),
    };
  }
}

/** Returns the inputs of `finite-fault` that say where and when an event's earthquake began. */
function hypocentreOf(event) {
  const { earthquake } = event;
  const isInCatalogue = hasPlace(earthquake) && (earthquake.source ?? "catalogue") === "catalogue";
  if (isInCatalogue) return { earthquake: earthquake.id };
  const { longitude, latitude } = hasPlace(earthquake) ? earthquake : event;
  const roughSigma = Math.max((event.radius ?? 0) / 2000, LEAST_LOCATION_SIGMA_KM);
  const time = earthquake?.time ?? iso(event.time);
  return { time, longitude, latitude, location_sigma_km: Math.min(event.location_sigma_km ?? roughSigma, 1000) };
}

function mechanismFacts(result) {
  const angles = [result.strike, result.dip, result.rake].map((angle) => `${fixed(angle, 0)}°`);
  return facts(
    ["Mw", withSigma(result.magnitude, result.magnitude_sigma, 2)],
    ["Faulting", result.faulting],
    ["Strike, dip, rake", angles.join(", ")],
    ["Variance explained", `${fixed(100 * result.variance_reduction, 0)}%`],
  );
}

const patchText = ({ slip, depth_km: depth }) => `Slip ${significant(slip, 2)} m, ${fixed(depth, 0)} km deep`;
