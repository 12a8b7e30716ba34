// The view `operations/jobs`: the caller's jobs, with their progress. With `process`, only those of one process.

import { dismiss } from "../../api/jobs.js";
import { get, nextPage } from "../../api/requests.js";
import { caller } from "../../api/token.js";
import { formatDuration, instant, SECOND } from "../../core/time.js";
import { confirmed } from "../../widgets/confirmation.js";
import { button, choice, labelled, link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { badge, card, row, stack, wideSheet } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import {
  actions,
  changeButtons,
  itemLink,
  itemTable,
  ListCaption,
  note,
  redraw,
  tablesIn,
  timeText,
} from "./listing.js";

const JOBS_POLL = SECOND;
const PAGE_SIZE = 50;
const LONGEST_MESSAGE = 300; // characters
const TONES = { running: "info", successful: "good", failed: "bad" };
const STATUS_OPTIONS = [
  ["", "All but dismissed"],
  ["accepted,running", "Waiting or running"],
  "successful",
  "failed",
  "dismissed",
];
const HEADINGS = ["Process", "Status", "Actions", "Created (UTC)", "#Took", "Message"];
const COLUMNS = ["jobID", "processID", "status", "progress", "created", "started", "finished", "message"];

export const ALL_BUT_DISMISSED = "accepted,running,successful,failed";

export function mountJobs(page) {
  const { parameters, signal } = page;
  const list = stack();
  const polling = new Slot(signal);
  const acting = new Slot(signal);
  const subject = parameters.process ? `Jobs of ${parameters.process}` : "Jobs";
  const caption = new ListCaption(page, subject, COLUMNS, () => tablesIn(list));
  const changeButton = changeButtons(acting, update);

  function actionsOf(job) {
    const { jobID, processID, status } = job;
    if (status === "dismissed") return null;
    const name = `${processID} of ${timeText(job.created)}`;
    const dismissButton = (label, losses) => {
      const ask = () => confirmed(`${label} the job ${name}?`, losses, label);
      return changeButton(label, name, () => dismiss(jobID), ask);
    };
    if (isUnfinished(job)) return dismissButton("Stop", ["The work that it has done so far", "Its inputs"]);
    const href = page.href("operations/run", { process: processID, job: jobID });
    if (status === "failed")
      return [itemLink("Open", name, href), dismissButton("Delete", ["Its inputs and its error"])];
    const losses = ["Its result, and so any link to that. What it has stored, such as events, stays.", "Its inputs"];
    return [itemLink("Result", name, href), dismissButton("Delete", losses)];
  }

  const cellsOf = (job) => [
    job.processID,
    [jobBadge(job.status), job.status === "running" && progressOf(job)],
    actions(actionsOf(job)),
    timeText(job.created),
    job.started && formatDuration(instant(job.finished ?? job.updated) - instant(job.started)),
    note(job.message?.slice(0, LONGEST_MESSAGE)),
  ];

  async function update() {
    const status = parameters.status || ALL_BUT_DISMISSED;
    const query = { status, processID: parameters.process, after: parameters.after, limit: PAGE_SIZE };
    const answer = await get("jobs", query, signal);
    const after = nextPage(answer);
    const paging = row(
      parameters.after && button("Newest", () => page.change({ after: null })),
      after && button("Older", () => page.change({ after }), { "data-key": after }),
    );
    caption.show(answer.jobs);
    redraw(list, answer.jobs.length ? itemTable(HEADINGS, answer.jobs, cellsOf) : noJobsNotice(page), paging);
  }

  const statusChoice = choice(STATUS_OPTIONS, parameters.status, (status) => page.change({ status, after: null }));
  const allProcesses =
    parameters.process && button("Of all processes", () => page.change({ process: null, after: null }));
  const controls = row(labelled("Show", statusChoice), allProcesses);
  page.show(
    wideSheet(operationTabs(page), card(subject, controls, polling.element, acting.element, caption.element, list)),
  );
  polling.poll("Loading jobs", JOBS_POLL, update);
}

/** Makes the badge for the status of a job, or of a schedule's run. */
export const jobBadge = (status) => badge(status === "accepted" ? "waiting" : status, TONES[status]);

export const isUnfinished = ({ status }) => status === "accepted" || status === "running";

function progressOf({ progress }) {
  return [" ", h("progress", { max: 100, value: progress, "aria-label": "Progress" }), ` ${progress}%`];
}

function noJobsNotice(page) {
  const runHref = page.href("operations/run", { process: page.parameters.process });
  return notice(noJobsText(), link("Run a process", runHref, { class: "button" }));
}

function noJobsText() {
  if (caller.role === "admin") return "There is no such job.";
  return caller.token ? "Your token has no such job." : "Jobs are listed only to the token that ran them.";
}
