// Offset and velocity arrows.

import { h } from "../../core/dom.js";
import { compute } from "../../core/jobs.js";
import { caveats, notice, Slot } from "../../core/slot.js";
import { formatTime, iso, YEAR } from "../../core/time.js";
import { choice, labelled } from "../../core/widgets.js";
import { offsetsOf } from "../../data/events.js";
import { arrowKey, arrowsOf } from "../../map/arrows.js";

export class ArrowOverlay {
  #subject = null;

  /** `now()` gives the map's time and events. */
  constructor(page, map, isLive, now) {
    Object.assign(this, { network: page.network, map, isLive, now, slot: new Slot(page.signal) });
    const options = [
      ["", "None"],
      ["offset", isLive ? "Offsets of the latest event" : "Offsets at this time"],
      ["velocity", "Velocities"],
    ];
    this.kind = options.find(([kind]) => kind === page.parameters.arrows)?.[0];
    const choose = (kind) => {
      this.kind = kind;
      page.remember({ arrows: kind });
      this.update();
    };
    this.element = h("div", {}, labelled("Arrows", choice(options, this.kind, choose)), this.slot.element);
  }

  update() {
    const [{ time, events }, { id: network, interval, quantity, start, end }] = [this.now(), this.network];
    // Static offsets come only once the shaking has passed, which the process cannot know.
    const isNow = (event) =>
      this.isLive || (this.network.isFast && event.time <= time && time <= event.end + 60 * interval);
    const event = this.kind === "offset" && events.find((one) => isNow(one) && one.stations.some((row) => row.offset));
    const subject = [this.kind, this.kind === "offset" && (event ? event.updated : this.isLive || time)].join();
    if (subject === this.#subject) return;
    this.#subject = subject;
    this.map.show({ arrows: null });
    if (this.kind && quantity !== "displacement") {
      this.slot.show(notice("Arrows need positions, which this network does not hold. Choose another network."));
    } else if (this.kind === "velocity" && end - start < YEAR) {
      this.slot.show(notice("Velocities need more than a year of epochs. Choose a longer network, or offsets."));
    } else if (event) {
      this.slot.show(
        this.#draw(
          arrowsOf(offsetsOf(event), "offset", "mm"),
          `, from the event of ${formatTime(event.time, interval)}`,
        ),
      );
    } else if (this.kind === "velocity") {
      const frames = this.network.reference_frames;
      const text =
        frames.length > 1 ? `, in mixed frames (${frames.join(", ")})` : frames.map((one) => ` in ${one}`).join("");
      this.#run("velocities", { series: { network } }, "velocity", "mm/yr", text);
    } else if (this.kind === "offset" && !this.isLive) {
      this.#run(
        "offsets",
        { series: { network }, time: iso(time) },
        "offset",
        "mm",
        `, across ${formatTime(time, interval)}`,
      );
    } else {
      this.slot.show(this.kind && notice("No event has offsets yet. They come once its shaking has passed."));
    }
  }

  #run(process, inputs, field, unit, text) {
    this.slot.load(`Working out ${process}`, async (task) => {
      const result = await compute(process, inputs, task);
      return [this.#draw(arrowsOf(result.stations, field, unit), text), caveats(result)];
    });
  }

  #draw(arrows, text) {
    this.map.show({ arrows });
    return arrows
      ? arrowKey(arrows, `${text}. Ellipses are 95%`)
      : notice("Arrows need stations with a place, east and north.");
  }
}
