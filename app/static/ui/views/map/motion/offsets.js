// The overlay of the offsets at the map's time.

import { iso } from "../../../core/time.js";
import { sleep } from "../../../core/timing.js";
import { offsetsOf } from "../../../data/events.js";
import { arrowKey, arrowsOf } from "../../../map/arrows.js";
import { link } from "../../../widgets/controls.js";
import { noChange } from "../../../widgets/data-states.js";
import { caveats } from "../../../widgets/notices.js";
import { LatestResult } from "./latest-result.js";
import { ellipseSwitch, noArrows, vectorTable, vectorTexts, wantsEllipses, withPlaces } from "./vectors.js";

// A high-rate event's offsets are shown until so many epochs after its end.
const EPOCHS_AFTER_EVENT = 60;
// Milliseconds for which the time rests before a job starts, since each job may fit every station's whole history.
const JOB_DELAY = 400;

export class Offsets {
  static title = "Offsets";
  static working = "Working out offsets";
  #latest = new LatestResult();

  constructor(page, stations, update) {
    this.page = page;
    this.stations = stations;
    this.controls = ellipseSwitch(page, update);
  }

  keyAt(state) {
    const event = this.#eventWithOffsets(state);
    const source = event ? `event ${event.id} as of ${event.updated}` : !state.isLive && state.time;
    return `${source} ${wantsEllipses(this.page)}`;
  }

  async load(state, task) {
    const { page } = this;
    const event = this.#eventWithOffsets(state);
    if (event) {
      const stations = withPlaces(offsetsOf(event), this.stations);
      return this.#picture(stations, { subject: "Offsets of an event", period: [event.time, event.end] });
    }
    if (state.isLive) {
      const text = "No event has offsets yet. They come once its shaking has passed.";
      return { key: noChange(text, link("See the events", page.href("events"))) };
    }
    await sleep(JOB_DELAY, task.signal);
    const result = await this.#latest.of(
      "offsets",
      { series: { network: page.network.id }, time: iso(state.time) },
      task,
    );
    const caption = { subject: "Offsets", period: [state.time, state.time] };
    if (result.reference_frame) caption.frame = result.reference_frame;
    return this.#picture(result.stations, caption, caveats(result));
  }

  /** Finds the event to take offsets from. They come only once the shaking has passed, which `offsets` cannot know. */
  #eventWithOffsets({ events, time, isLive }) {
    const { isHighRate, interval } = this.page.network;
    const isAtTime = (event) => isHighRate && event.time <= time && time <= event.end + EPOCHS_AFTER_EVENT * interval;
    const hasOffsets = (event) => event.stations.some((station) => station.offset);
    return events?.find((event) => (isLive || isAtTime(event)) && hasOffsets(event));
  }

  #picture(stations, caption, warnings) {
    const arrows = arrowsOf(stations, "offset", "mm");
    if (!arrows) return { key: [noArrows(this.page), warnings] };
    arrows.hasEllipses = wantsEllipses(this.page);
    return {
      key: [arrowKey(arrows, " of offset"), warnings],
      caption: { ...caption, units: "mm" },
      table: vectorTable(stations, ["offset", "sigma"], "m"),
      contentAt: () => ({ arrows }),
      textOf: vectorTexts(stations, "offset", "mm"),
    };
  }
}
