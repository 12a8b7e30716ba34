// The view `operations/schedules`: the processes that run at set times. With `schedule`, also that one's last runs.

import { path } from "../../api/http.js";
import { call, get } from "../../api/requests.js";
import { formatDuration, instant, MINUTE, SECOND } from "../../core/time.js";
import { processIdOf } from "../../data/processes.js";
import { confirmed } from "../../widgets/confirmation.js";
import { link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { badge, card, wideSheet } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import { isUnfinished, jobBadge } from "./jobs.js";
import {
  actions,
  changeButtons,
  itemLink,
  itemTable,
  ListCaption,
  listHeading,
  note,
  redraw,
  tablesIn,
  timeText,
} from "./listing.js";

const SCHEDULES_POLL = 2 * SECOND;
const HEADINGS = ["Id", "Process", "Cron (UTC)", "Next run (UTC)", "Last run (UTC)", "Actions", "Error"];
const COLUMNS = ["id", "process", "cron", "paused", "next_run", "last_created", "last_status", "last_error"];
const RUN_HEADINGS = ["Run", "Status", "Queued (UTC)", "Started by", "#Took", "Error"];
const RUN_COLUMNS = ["number", "jobID", "status", "due", "created", "started", "finished", "error"];

export function mountSchedules(page) {
  const { parameters, signal } = page;
  const list = h("div");
  const polling = new Slot(signal);
  const acting = new Slot(signal);
  const caption = new ListCaption(page, "Schedules", COLUMNS, () => tablesIn(list));
  const changeButton = changeButtons(acting, update);
  const runs = runsCard(page, parameters.schedule);

  function actionsOf(schedule) {
    const { id, paused, last_run: run } = schedule;
    const isRunning = run && isUnfinished(run);
    const losses = [
      `Its times and its inputs. Its topic ${schedule.output} stays.`,
      "The list of its runs, with their errors",
      isRunning && "Its unfinished run, which is stopped",
    ];
    const remove = () => call(path`schedules/${id}`, { method: "DELETE", role: "admin" });
    return actions(
      itemLink("Runs", id, page.href("operations/schedules", { schedule: id })),
      itemLink("Edit", id, page.href("operations/schedule", { schedule: id })),
      changeButton(paused ? "Resume" : "Pause", id, () => setPaused(id, !paused)),
      !isRunning &&
        changeButton("Run now", id, () => call(path`schedules/${id}/runs`, { method: "POST", role: "write" })),
      changeButton("Delete", id, remove, () => confirmed(`Delete the schedule ${id}?`, losses)),
    );
  }

  const cellsOf = (schedule) => [
    schedule.id,
    processIdOf(schedule.process),
    h("code", {}, schedule.cron),
    nextRunOf(schedule),
    schedule.last_run
      ? [timeText(schedule.last_run.created), " ", outcomeOf(page, schedule, schedule.last_run)]
      : "none yet",
    actionsOf(schedule),
    note(schedule.last_run?.error),
  ];

  async function update() {
    const { schedules } = await get("schedules", {}, signal);
    caption.show(schedules.map(withLastRun));
    const advice = "Nothing is scheduled. A schedule runs a process or a workflow at set times.";
    redraw(list, schedules.length ? itemTable(HEADINGS, schedules, cellsOf) : notice(advice));
    await runs.update(schedules.find(({ id }) => id === parameters.schedule));
  }

  const heading = listHeading("Schedules", "New schedule", page.href("operations/schedule"));
  const listCard = card(null, heading, polling.element, acting.element, caption.element, list);
  page.show(wideSheet(operationTabs(page), listCard, runs.element));
  polling.poll("Loading schedules", SCHEDULES_POLL, update);
}

/** Returns the `element` that lists a schedule's runs, and `update(schedule)`. With no schedule it is hidden. */
function runsCard(page, id) {
  const list = h("div");
  const caption = new ListCaption(page, `Runs of ${id}`, RUN_COLUMNS, () => tablesIn(list));
  const element = card(`Last runs of ${id}`, caption.element, list);
  element.hidden = true;

  async function update(schedule) {
    if (!schedule) {
      element.hidden = true;
      return;
    }
    const { runs } = await get(path`schedules/${id}/runs`, {}, page.signal);
    const cellsOf = (run) => [
      run.number,
      outcomeOf(page, schedule, run),
      timeText(run.created),
      run.due ? "the clock" : "a user",
      run.started && run.finished && formatDuration(instant(run.finished) - instant(run.started)),
      note(run.error),
    ];
    caption.show(runs);
    redraw(
      list,
      runs.length ? itemTable(RUN_HEADINGS, runs, cellsOf) : notice("It has not run yet. Choose Run now to try it."),
    );
    const wasHidden = element.hidden;
    element.hidden = false;
    if (wasHidden) element.scrollIntoView({ block: "nearest" });
  }

  return { element, update };
}

function withLastRun(schedule) {
  const { created, status, error } = schedule.last_run ?? {};
  return { ...schedule, last_created: created, last_status: status, last_error: error };
}

function nextRunOf({ paused, next_run: time }) {
  if (paused) return badge("paused");
  const isOverdue = Date.now() - instant(time) > MINUTE;
  return [timeText(time), isOverdue && [" ", badge("overdue", "bad")]];
}

/** Shows a run's status, with a link to its result for as long as that is kept. */
function outcomeOf(page, schedule, run) {
  const hasResult = run.links.some(({ rel }) => rel.endsWith("/results"));
  const href = page.href("operations/run", { process: processIdOf(schedule.process), job: run.jobID });
  return [jobBadge(run.status), hasResult && [" ", link("Result", href, { class: "not-in-figure" })]];
}

async function setPaused(id, paused) {
  // It is read again, so that a change since the last poll is not undone.
  const current = await get(path`schedules/${id}`);
  await call(path`schedules/${id}`, { method: "PUT", role: "write", json: { ...current, paused } });
}
