// The overlay of how a slow slip travelled: when each station began to move, and how far it has got at the map's time.

import { clamp, extent } from "../../../core/numbers.js";
import { GREY, INK } from "../../../core/palette.js";
import { formatPeriod, formatTime, instant } from "../../../core/time.js";
import { offsetsOf } from "../../../data/events.js";
import { hasPlace } from "../../../data/features.js";
import { arrowKey, arrowsOf } from "../../../map/arrows.js";
import { ColourScale, EARLY_TO_LATE } from "../../../map/colour-scale.js";
import { legend } from "../../../map/legend.js";
import { makeMark } from "../../../map/marks.js";
import { link } from "../../../widgets/controls.js";
import { noChange, notAnalysed } from "../../../widgets/data-states.js";
import { h } from "../../../widgets/dom.js";
import { hint } from "../../../widgets/layout.js";
import { EventChoice } from "./event-choice.js";
import { noArrows, vectorTable, vectorTexts, withPlaces } from "./vectors.js";

const WAITING = { mark: makeMark("circle", 6, "#fff", { stroke: INK }), text: "Yet to move" };
const STILL = { mark: makeMark("circle", 3, GREY), text: "No part in it" };

const isSlowSlip = (event) => event.motion === "slow" && event.stations.every((station) => station.start);

export class Migration {
  static title = "A slow slip's migration";
  static working = "Loading the slow slip";

  constructor(page, stations, update) {
    this.page = page;
    this.stations = stations;
    const sizeOf = (event) => event.score;
    this.events = new EventChoice(page, update, { label: "Slow motion", suits: isSlowSlip, sizeOf });
    this.controls = this.events.element;
  }

  keyAt(state) {
    return this.events.keyAt(state);
  }

  async load({ events }, task) {
    if (!events) return {};
    const event = await this.events.read(events, task.signal);
    if (event) return this.#picture(event);
    const overview = link("Open the overview", this.page.href("overview"), { class: "button" });
    if (events.length) return { key: noChange("None of this network's stored events is a slow motion.", overview) };
    return { key: notAnalysed("No event is stored for this network. Its overview finds them.", overview) };
  }

  #picture(event) {
    const { interval } = this.page.network;
    const stations = withPlaces(offsetsOf(event), this.stations);
    const moves = stations.map((station) => ({ ...station, from: instant(station.start), to: instant(station.end) }));
    const whole = arrowsOf(moves, "offset", "mm");
    if (!whole) return { key: noArrows(this.page) };

    const scale = new ColourScale(EARLY_TO_LATE, ...extent(moves.map(({ from }) => from)));
    const byCode = new Map(moves.map((move) => [move.station, move]));
    const displacementText = vectorTexts(moves, "offset", "mm");

    function lookOf(code, time) {
      const move = byCode.get(code);
      if (!move) return { mark: STILL.mark, text: () => STILL.text };
      const lines = [`Moved ${formatPeriod(move.from, move.to, interval)}`, displacementText(code)];
      const mark = time < move.from ? WAITING.mark : makeMark("circle", 8, scale.colourOf(move.from), { stroke: INK });
      return { mark, text: () => lines.map((line) => h("div", {}, line)) };
    }

    function arrowsAt(time) {
      const arrows = whole.arrows.map((arrow) => {
        const share = clamp((time - arrow.from + interval) / (arrow.to - arrow.from + interval), 0, 1);
        return { ...arrow, east: share * arrow.east, north: share * arrow.north };
      });
      return { ...whole, arrows, hasEllipses: false };
    }

    const table = vectorTable(moves, ["offset", "sigma"], "m");
    const [, last] = extent(moves.map(({ to }) => to));
    return {
      key: [
        scale.key("When it began to move", (time) => formatTime(time, interval)),
        legend([WAITING, STILL]),
        arrowKey(whole, ", up to the map's time"),
        hint("Move the time, or play it, to watch the slip travel. Each station is drawn as moving steadily."),
      ],
      caption: { subject: "Slow slip", period: [scale.low, last], units: "mm" },
      table: {
        headings: [...table.headings, "start", "end"],
        rows: table.rows.map((cells, index) => [...cells, moves[index].start, moves[index].end]),
      },
      contentAt: (time) => ({ arrows: arrowsAt(time) }),
      lookOf,
      time: last,
      focus: moves.filter(hasPlace),
    };
  }
}
