// Notices that a live network's epochs have stopped coming.

import { formatTime } from "../../core/time.js";
import { allowedLag } from "../../data/networks.js";
import { link } from "../../widgets/controls.js";
import { stale } from "../../widgets/data-states.js";

/** It goes by when epochs arrive and not by their times, since those of a replay are old. */
export class FeedWatch {
  #lastEpoch = null;
  #lastArrivalAt = null;

  constructor(page) {
    this.page = page;
  }

  /** Looks at the page's network as it is now. Returns a warning if it has been silent for long, and otherwise null. */
  notice() {
    const { network } = this.page;
    if (network.end !== this.#lastEpoch) {
      this.#lastEpoch = network.end;
      this.#lastArrivalAt = Date.now();
    }
    if (!network.span || Date.now() - this.#lastArrivalAt <= allowedLag(network)) return null;
    const text = `No epoch has come since that of ${formatTime(network.end, network.interval)} UTC.`;
    return stale(text, link("Sources and chains", this.page.href("operations/flows")));
  }
}
