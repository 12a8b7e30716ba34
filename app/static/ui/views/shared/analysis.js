// Says how much of a network has been searched for events, and searches the rest.

import { resultOf, submit } from "../../api/jobs.js";
import { callerEvents, hasRole } from "../../api/token.js";
import { counted } from "../../core/formatting.js";
import { formatPeriod, formatTime, instant, period } from "../../core/time.js";
import { plannedRuns } from "../../data/scans.js";
import { button, link } from "../../widgets/controls.js";
import { notAnalysed, stale } from "../../widgets/data-states.js";
import { h, refill } from "../../widgets/dom.js";
import { inlineHint, row, stack } from "../../widgets/layout.js";
import { caveats } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";

const FEWEST_STATIONS = { "network-changes": 2, "detect-earthquakes": 3 };
const SOUGHT = { "network-changes": "events", "detect-earthquakes": "earthquakes" };

/** Shows each version of what `readAnalysis` gives. `onStored()` follows a run, and must show the next version. */
export class AnalysisState {
  #state = h("div");
  #analysis = null;
  #isRunning = false;

  /** `stationCount` is of those with epochs. A network may list many more. */
  constructor(page, stationCount, onStored) {
    this.page = page;
    this.stationCount = stationCount;
    this.onStored = onStored;
    this.slot = new Slot(page.signal);
    this.element = stack(this.#state, this.slot.element);
    callerEvents.addEventListener("change", () => this.#draw(), { signal: page.signal });
  }

  show(analysis) {
    this.#analysis = analysis;
    this.#draw();
  }

  /** Starts the run that is missing, if it is quick, the caller may store events, and nothing else will do it. */
  catchUp() {
    const { gaps, addedEpochs, running, schedule, process } = this.#analysis;
    const isBehind = gaps.length > 0 || addedEpochs > 0;
    // A schedule announces only the events that it is the first to store.
    const isLeftToOthers = running || schedule;
    if (!isBehind || isLeftToOthers || !hasRole("write") || obstacle(this.page, this.stationCount, process)) return;
    const [run] = this.#plannedRuns();
    if (run?.isQuick) this.#start(run);
  }

  #plannedRuns() {
    return plannedRuns({ ...this.page.network, stations: this.stationCount }, this.#analysis);
  }

  #start({ span }) {
    const { network } = this.page;
    const { process } = this.#analysis;
    const series = { network: network.id, datetime: span ? period(...span) : undefined };
    const searched = formatPeriod(...(span ?? [network.start, network.end]), network.interval);
    this.slot.act(`Looking for ${SOUGHT[process]} in ${searched}`, async (task) => {
      try {
        this.#setRunning(true);
        // The job goes on if the view is left, and whoever opens it meanwhile sees its progress.
        const { jobID } = await submit(process, { series, save: true }, { role: "write" });
        await resultOf(jobID, task);
        await this.onStored();
      } finally {
        this.#setRunning(false);
      }
    });
  }

  #setRunning(isRunning) {
    this.#isRunning = isRunning;
    this.#draw();
  }

  #draw() {
    if (this.#analysis) refill(this.#state, !this.#isRunning && this.#content());
  }

  #content() {
    const { network } = this.page;
    const { running, periods, gaps, addedEpochs, process, scan } = this.#analysis;
    if (running) return othersProgress(running);
    if (!gaps.length && !addedEpochs) return this.#upToDate();
    const reason = obstacle(this.page, this.stationCount, process);
    if (reason) return reason;
    if (!periods.length) {
      return this.#offer(notAnalysed, `No search of all of ${network.id} for ${SOUGHT[process]} is on record.`);
    }
    if (addedEpochs) return this.#offer(stale, `Since the last analysis, it has got ${counted(addedEpochs, "epoch")}.`);
    const missing = gaps.map((gap) => formatPeriod(...gap, network.interval)).join(", and ");
    const isOnlyNew = scan && gaps.length === 1 && gaps[0][0] > network.start && gaps[0][1] === network.end;
    if (isOnlyNew) return this.#offer(stale, `The epochs of ${missing} have come since the last analysis.`);
    return this.#offer(notAnalysed, `The epochs of ${missing} have not been searched for ${SOUGHT[process]}.`);
  }

  #offer(stateNotice, text) {
    const { page } = this;
    const { schedule } = this.#analysis;
    const runs = this.#plannedRuns();
    const sentences = [text];
    if (schedule) sentences.push(`That is left to the schedule ${schedule.id}.`);
    else if (!runs[0]?.isQuick) sentences.push("The network is large, so an analysis starts only when you ask.");
    if (!hasRole("write")) sentences.push("An analysis stores its events, which needs a token with the role `write`.");
    const canScan = hasRole("compute") && !hasRole("write") && !page.network.isHighRate;
    return stateNotice(
      sentences.join(" "),
      ...runs.map((run) => button(this.#labelOf(run), () => this.#start(run), { class: "wrapping" })),
      canScan && link("Scan without storing", page.href("network")),
      schedule && link("Schedules", page.href("operations/schedules")),
      !runs.length && link("Run a process", page.href("operations/run", { process: this.#analysis.process })),
    );
  }

  #labelOf({ span, epochs, isQuick }) {
    const verb = hasRole("write") ? "Analyse" : "Sign in and analyse";
    if (isQuick) return `${verb} now`;
    const what = span ? formatPeriod(...span, this.page.network.interval) : "all";
    return `${verb} ${what} (${counted(epochs, "epoch")})`;
  }

  #upToDate() {
    const { scan, chain, process } = this.#analysis;
    const sentences = [
      scan && `Analysed by ${process} at ${formatTime(instant(scan.updated))} UTC.`,
      chain && `The chain ${chain.id} watches the new epochs.`,
    ];
    const [run] = this.#plannedRuns();
    const canRepeat = run?.isQuick && hasRole("write");
    return row(
      inlineHint(sentences.filter(Boolean).join(" ")),
      canRepeat && button("Analyse again", () => this.#start(run), { class: "plain hint" }),
      scan && caveats(scan),
    );
  }
}

function othersProgress({ status, progress, process }) {
  const isWaiting = status === "accepted";
  const text = isWaiting
    ? "An analysis waits for a worker. If none is running, start `groundstate worker`."
    : `A job is looking for ${SOUGHT[process]}. They will appear here.`;
  const bar = h("progress", { "aria-label": "The analysis", max: 100, value: progress || null });
  return notAnalysed(text, bar);
}

/** Says why a network cannot be analysed. Returns null if it can. */
function obstacle(page, stationCount, process) {
  const { network } = page;
  const importLink = link("Import files", page.href("operations/import"), { class: "button" });
  if (stationCount < FEWEST_STATIONS[process]) {
    const text = `An event takes ${FEWEST_STATIONS[process]} stations, and ${network.id} has ${stationCount}.`;
    return notAnalysed(text, link("See a station's changes", page.href("station"), { class: "button" }), importLink);
  }
  if (process === "detect-earthquakes" && !network.bbox) {
    return notAnalysed("The stations have no coordinates. Import a table of `station,longitude,latitude`.", importLink);
  }
  return null;
}
