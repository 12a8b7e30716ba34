// The choice of the motion that the map shows, over its stations.
//
// Each kind of motion is a class that is made with the page, the stations, and `update()`, to call when its settings change.
// It may have `controls`. `keyAt(state)` is a text that changes whenever it must load again, and `load(state, task)`
// returns a picture. The state is the map's {time, events, isLive}, where `events` is null until they have come.
// A picture has any of these:
//
//   key               what explains it, or why there is nothing to see
//   caption           the subject, period, frame and units
//   table             {headings, rows}, to download
//   features          GeoJSON features, to download
//   contentAt(time)   what it puts on the StationMap
//   textOf(code)      what it adds to a station's tooltip
//   lookOf(code, t)   a station's look, in place of the theme's
//   time, focus       the time to go to, and the places to look at

import { choice, labelled, link } from "../../../widgets/controls.js";
import { fill } from "../../../widgets/dom.js";
import { stack } from "../../../widgets/layout.js";
import { notice } from "../../../widgets/notices.js";
import { Slot } from "../../../widgets/slot.js";
import { Migration } from "./migration.js";
import { Offsets } from "./offsets.js";
import { Slip } from "./slip.js";
import { Strain } from "./strain.js";
import { Velocities } from "./velocities.js";

const KINDS = new Map([
  ["offset", Offsets],
  ["velocity", Velocities],
  ["strain", Strain],
  ["slip", Slip],
  ["migration", Migration],
]);

/** Loads the chosen motion. Its `element` has the controls and the key, and `picture` is what is to be shown. */
export class MotionOverlay {
  picture = {};
  #kind = null;
  #controls = stack();
  #shownKey = null;

  /** `currentState()` returns the map's state, and `onChange()` is called when there is another picture. */
  constructor(page, stations, currentState, onChange) {
    this.page = page;
    this.stations = stations;
    this.currentState = currentState;
    this.onChange = onChange;
    this.slot = new Slot(page.signal);
    const options = [["", "None"], ...[...KINDS].map(([name, { title }]) => [name, title])];
    const choose = (name) => {
      page.remember({ arrows: name, event: null });
      this.#setKind(name);
      this.update();
    };
    const kindChoice = labelled("Motion", choice(options, page.parameters.arrows, choose));
    this.#setKind(page.parameters.arrows);
    this.element = stack(kindChoice, this.#controls, this.slot.element);
  }

  /** Loads the picture for the map's present state, unless that is shown already. */
  update = () => {
    const state = this.currentState();
    const key = this.#kind ? `${this.page.parameters.arrows} ${this.#kind.keyAt(state)}` : "";
    if (key === this.#shownKey) return;
    this.#shownKey = key;
    this.#show({});
    if (!this.#kind) {
      this.slot.show();
    } else if (this.page.network.quantity !== "displacement") {
      const text = "This needs positions, which this network does not hold. Choose another network at the top.";
      this.slot.show(notice(text, link("Import positions", this.page.href("operations/import"))));
    } else {
      this.slot.load(this.#kind.constructor.working, async (task) => {
        const picture = await this.#kind.load(state, task);
        task.signal.throwIfAborted();
        this.#show(picture);
        return picture.key;
      });
    }
  };

  #setKind(name) {
    const Kind = KINDS.get(name);
    this.#kind = Kind ? new Kind(this.page, this.stations, this.update) : null;
    fill(this.#controls, this.#kind?.controls);
  }

  #show(picture) {
    this.picture = picture;
    this.onChange();
  }
}
