// Keeps a daily station's trajectory fitted. One who may only read gets a button, and is asked for no token.

import { callerEvents, hasRole } from "../../api/token.js";
import { fitTrajectory } from "../../data/trajectories.js";
import { button, link } from "../../widgets/controls.js";
import { noData, notAnalysed } from "../../widgets/data-states.js";
import { Slot } from "../../widgets/slot.js";

const FEWEST_EPOCHS = 5; // as the server has it
const NEEDS_ROLE = "Fitting the trajectory, with its rate, its residuals and their spectrum, needs the role `compute`.";

/** Its `element` shows the progress, a failure, or the offer to fit. */
export class StationFit {
  /** The fit, or null while there is none. */
  fit = null;
  #slot;
  #isOffered = false;

  /** `onFit(fit)` is called with each new fit, and with null if one has failed. */
  constructor(page, station, onFit) {
    this.page = page;
    this.network = page.network;
    this.station = station;
    this.onFit = onFit;
    this.#slot = new Slot(page.signal);
    this.element = this.#slot.element;
    callerEvents.addEventListener("change", () => this.#isOffered && this.update(), { signal: page.signal });
  }

  get isBusy() {
    return this.#slot.isBusy;
  }

  /** Fits it, if that takes no other token. Tells whether there is a new fit. */
  async update() {
    if (!this.network.isDaily) return false;
    if (this.station.epochs < FEWEST_EPOCHS) {
      const importLink = link("Import files", this.page.href("operations/import"), { class: "button" });
      this.#slot.show(noData(`A trajectory takes ${FEWEST_EPOCHS} epochs, and this station has fewer.`, importLink));
      return false;
    }
    if (hasRole("compute")) return this.run();
    this.#isOffered = true;
    const start = button("Fit the trajectory", () => this.run());
    this.#slot.show(notAnalysed(NEEDS_ROLE, start));
    return false;
  }

  /** Fits it, and asks for a token if need be. Tells whether there is a new fit. */
  run() {
    this.#isOffered = false;
    return this.#slot.load("Fitting the trajectory", async (task) => {
      try {
        const fit = await fitTrajectory(this.network, this.station, task);
        if (!task.signal.aborted) this.#take(fit);
      } catch (error) {
        // The last fit would not obey the decisions as they are now.
        if (!task.signal.aborted) this.#take(null);
        throw error;
      }
    });
  }

  #take(fit) {
    this.fit = fit;
    this.onFit(fit);
  }
}
