// Keeps what has happened in a network up to date: its events, and what an analysis has set apart as no event.

import { instant, iso, MINUTE } from "../../core/time.js";
import { readEvent, readEvents, sizeOf, withInstants } from "../../data/events.js";
import { readNetwork } from "../../data/networks.js";
import { readAnalysis } from "../../data/scans.js";

export const MOST_EVENTS = 500;
const KINDS = ["earthquake", "network-change"];
const LONGEST_COMMIT = MINUTE; // an event may be stored this long after the time that it has as `updated`

/** Each of `events` and `findings` has a `size` and a `key`, which for a stored event is its id. */
export class History {
  events = [];
  findings = []; // lone steps and site effects
  analysis = null;
  isCutOff = false;
  #byId = new Map();

  constructor(page) {
    this.page = page;
  }

  /** Reads what has changed, and the page's network too. With `isAfresh`, events that were deleted go. */
  async update(isAfresh) {
    const { page } = this;
    page.network = await readNetwork(page.network.id, page.signal);
    // This comes before the events, so that it never tells of a run whose events are missing.
    const analysis = await readAnalysis(page.network, page.signal);
    const hasRun = analysis.scan?.updated !== this.analysis?.scan?.updated;
    await this.#readEvents(isAfresh || hasRun);
    if (hasRun) this.findings = findingsOf(analysis.scan);
    this.analysis = analysis;
  }

  /** Returns the event or the finding with a key. An event that is not among those listed is looked up. */
  async find(key) {
    const known = this.#byId.get(key) ?? this.findings.find((finding) => finding.key === key);
    if (known || !/^\d+$/.test(key)) return known;
    try {
      const event = await readEvent(key, this.page.signal);
      return event.network === this.page.network.id ? listed(event, event.id) : undefined;
    } catch (error) {
      if (error.status !== 404) throw error;
    }
  }

  async #readEvents(isAfresh) {
    const { network, signal } = this.page;
    const updates = isAfresh ? [] : [...this.#byId.values()].map(({ updated }) => instant(updated));
    const query = {
      network: network.id,
      filter: `kind IN (${KINDS.map((kind) => `'${kind}'`).join()})`,
      include_retracted: "true",
      updated_after: updates.length > 0 && iso(Math.max(...updates) - LONGEST_COMMIT),
      limit: MOST_EVENTS,
    };
    const { items, after } = await readEvents(query, signal);
    if (!updates.length) {
      this.#byId.clear();
      this.isCutOff = Boolean(after);
    }
    for (const event of items) this.#byId.set(event.id, listed(event, event.id));
    this.events = withoutRepeats([...this.#byId.values()].filter((event) => !event.retracted));
  }
}

const listed = (event, key) => ({ ...event, key, size: sizeOf(event) });

/** Leaves out the step that a detected earthquake made, since the detection tells of it. */
function withoutRepeats(events) {
  const detections = events.filter((event) => event.kind === "earthquake");
  const ids = new Set(detections.flatMap(({ id, earthquake }) => (earthquake ? [id, earthquake.id] : [id])));
  return events.filter((event) => event.cause !== "earthquake" || !ids.has(event.earthquake?.id));
}

/** Gives a scan's lone steps and site effects the form of events. */
function findingsOf(scan) {
  if (!scan) return [];
  const loneSteps = scan.lone_steps.map((step) => ({ ...step, kind: "lone-step", stations: [step] }));
  const siteEffects = scan.site_effects.map((effect) => ({ ...effect, kind: "site-effect" }));
  const findings = [...loneSteps, ...siteEffects].filter(({ stations }) => stations.length > 0);
  return findings.map((found) =>
    listed(withInstants(found), `${found.kind},${found.time},${found.stations[0].station}`),
  );
}
