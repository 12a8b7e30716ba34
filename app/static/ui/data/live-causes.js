// Looks up the causes of a station's live changes. A chain's labels come too soon to have any.

import { path } from "../api/http.js";
import { get } from "../api/requests.js";
import { SECOND } from "../core/time.js";
import { sleep } from "../core/timing.js";

// Our own detection takes seconds, and the catalogue's entry takes minutes.
const PAUSES = [0, 10, 20, 60, 180, 600].map((seconds) => seconds * SECOND);

const followed = new WeakSet();

/** Gives a `cause` to each of a station's changes that has none, and calls `onFound()` whenever one has come. */
export function followCauses(page, code, changes, onFound) {
  for (const change of changes.filter((candidate) => !candidate.cause && !followed.has(candidate))) {
    followed.add(change);
    followCause(page, code, change, onFound);
  }
}

/** Asks again for a while, until the catalogue has the answer. */
async function followCause({ network, signal }, code, change, onFound) {
  const route = path`networks/${network.id}/causes/${code}`;
  for (const pause of PAUSES) {
    try {
      await sleep(pause, signal);
      Object.assign(change, await get(route, { datetime: `${change.previous_time}/${change.time}` }, signal));
    } catch {
      if (signal.aborted) return;
      continue; // the view's own stream tells of an outage
    }
    onFound();
    if (change.earthquake?.source === "catalogue") return;
  }
}
