// The card with a station's one list of changes: the trajectory's, or while there is none the stored model's.

import { kindText } from "../../data/change-text.js";
import { Caption, frameOf } from "../../widgets/caption.js";
import { button } from "../../widgets/controls.js";
import { noChange, notAnalysed, stale } from "../../widgets/data-states.js";
import { fill, h, refill } from "../../widgets/dom.js";
import { card, hint, row, stack } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { changesTable } from "./changes.js";
import { changesFile } from "./files.js";
import { titled } from "./titled.js";

/** Has the card's `element`. The kind that is listed is `kind` in the address. */
export class ChangesCard {
  #known = { runs: undefined, fit: null }; // the runs are undefined until they come, and null if too much is in view
  #kinds = row();
  #list = stack();

  /** The `actions` are those of `changesTable`, and `analyse(slot)`, `force()` and `zoomIn()`. */
  constructor(page, station, actions) {
    Object.assign(this, { page, station, actions });
    this.slot = new Slot(page.signal);
    const make = () => changesFile(page.network, station, { ...this.#history, changes: this.#listed() });
    this.caption = new Caption(page, { data: [{ label: "Changes", extension: "csv", make }] });
    this.caption.show({
      subject: "Changes",
      stations: [station.station],
      frame: frameOf([station]),
      units: page.network.unit.name,
    });
    this.element = card(null, titled("Changes", this.caption), this.#kinds, this.#list, this.slot.element);
  }

  /** Takes the station's `runs` or its `fit`. */
  show(changes) {
    Object.assign(this.#known, changes);
    const { fit, runs } = this.#known;
    const labelled = runs?.model && runs.start.length > 0 ? [runs.start[0], runs.end.at(-1)] : undefined;
    this.caption.show({ period: fit ? [fit.from, fit.to] : labelled });
    this.caption.element.querySelector(".downloads").hidden = !this.#history;
    refill(this.#kinds, this.#kindButtons());
    fill(this.#list, this.#content());
  }

  get #history() {
    const { fit, runs } = this.#known;
    return fit ?? (runs?.model ? runs : null);
  }

  /** The kind that is asked for, or null for all. */
  get #kind() {
    const { kind } = this.page.parameters;
    return this.#history?.changes.some((change) => change.kind === kind) ? kind : null;
  }

  #listed() {
    const kind = this.#kind;
    return this.#history.changes.filter((change) => kind === null || change.kind === kind);
  }

  #kindButtons() {
    const changes = this.#history?.changes ?? [];
    const byKind = Map.groupBy(changes, ({ kind }) => kind);
    if (byKind.size < 2) return null;
    const kindButton = (kind, label, count) => {
      const choose = () => {
        this.page.remember({ kind });
        this.show({});
      };
      return button([label, " ", h("b", {}, count)], choose, { "aria-pressed": String(kind === this.#kind) });
    };
    const buttons = [...byKind].map(([kind, ofKind]) => kindButton(kind, kindText({ kind }), ofKind.length));
    return [kindButton(null, "All", changes.length), buttons];
  }

  #content() {
    const { page, actions } = this;
    const { fit, runs } = this.#known;
    const history = this.#history;
    if (!history) {
      if (runs === undefined) return hint("Loading…");
      if (runs === null) return notice("Too many epochs are in view to label them.", button("Zoom in", actions.zoomIn));
      const start = button("Find its changes", () => actions.analyse(this.slot));
      return notAnalysed("Nothing has looked for this station's changes.", start);
    }
    const source = fit ? "trajectory" : "stored model";
    if (!history.changes.length) {
      const again = button("Find its changes", () => actions.analyse(this.slot));
      if (!fit && runs.needs_retraining)
        return stale("The stored model has none, but it no longer suits the data.", again);
      return noChange(`The ${source} has none in this period.`, button("Force a step by time", actions.force));
    }
    const origin = hint(`These are the changes of the ${source}. Choose a time to see it in the chart.`);
    return [changesTable(page, history.channels, this.#listed(), actions), origin];
  }
}
