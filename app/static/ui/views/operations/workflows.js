// The view `operations/workflows`: the saved requests, each with its schedules and the caller's last run of it.

import { path } from "../../api/http.js";
import { call, get } from "../../api/requests.js";
import { SECOND } from "../../core/time.js";
import { processIdOf, readWorkflows } from "../../data/processes.js";
import { confirmed } from "../../widgets/confirmation.js";
import { link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { card, wideSheet } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import { ALL_BUT_DISMISSED, jobBadge } from "./jobs.js";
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

const WORKFLOWS_POLL = 10 * SECOND;
const HEADINGS = ["Workflow", "Process", "Open inputs", "Schedules", "Last run (UTC)", "Actions", "Error"];
const COLUMNS = ["id", "title", "process", "open_inputs", "last_created", "last_status", "last_error"];

export function mountWorkflows(page) {
  const { signal } = page;
  const list = h("div");
  const polling = new Slot(signal);
  const acting = new Slot(signal);
  const caption = new ListCaption(page, "Workflows", COLUMNS, () => tablesIn(list));
  const changeButton = changeButtons(acting, update);

  function actionsOf({ id, process }) {
    const remove = () => call(path`processes/${id}`, { method: "DELETE", role: "admin" });
    const losses = [`Its saved inputs for ${process}. The results of its jobs stay.`, `The process /processes/${id}`];
    return actions(
      itemLink("Run", id, page.href("operations/run", { process: id })),
      itemLink("Schedule", id, page.href("operations/schedule", { process: id })),
      itemLink("Edit", id, page.href("operations/workflow", { workflow: id })),
      changeButton("Delete", id, remove, () => confirmed(`Delete the workflow ${id}?`, losses)),
    );
  }

  function lastRunOf({ id, last_created: created, last_status: status }) {
    if (!created) return "none of yours";
    const jobsLink = link("All", page.href("operations/jobs", { process: id }), { "aria-label": `All runs of ${id}` });
    return [timeText(created), " ", jobBadge(status), " ", jobsLink];
  }

  const scheduleLink = (id) => link(id, page.href("operations/schedules", { schedule: id }));
  const cellsOf = (workflow) => [
    [workflow.id, workflow.title !== workflow.id && h("small", { class: "note" }, workflow.title)],
    workflow.process,
    h("span", { class: "wrapping" }, workflow.open_inputs || "none"),
    workflow.schedules.length > 0 && h("div", { class: "codes" }, workflow.schedules.map(scheduleLink)),
    lastRunOf(workflow),
    actionsOf(workflow),
    note(workflow.last_error),
  ];

  async function update() {
    const workflows = await readSummaries(signal);
    caption.show(workflows);
    const advice = "There is no workflow yet. A workflow is a process with saved inputs, of which some stay open.";
    redraw(list, workflows.length ? itemTable(HEADINGS, workflows, cellsOf) : notice(advice));
  }

  const heading = listHeading("Workflows", "New workflow", page.href("operations/workflow"));
  const listCard = card(null, heading, polling.element, acting.element, caption.element, list);
  page.show(wideSheet(operationTabs(page), listCard));
  polling.poll("Loading workflows", WORKFLOWS_POLL, update);
}

async function readSummaries(signal) {
  const [workflows, { schedules }] = await Promise.all([readWorkflows(signal), get("schedules", {}, signal)]);
  return Promise.all(workflows.map((workflow) => readSummary(workflow, schedules, signal)));
}

/** Returns what the list shows of one workflow, under the names of its columns. */
async function readSummary({ id, title, inputs, workflow }, schedules, signal) {
  const { jobs } = await get("jobs", { processID: id, status: ALL_BUT_DISMISSED, limit: 1 }, signal);
  const [job] = jobs;
  return {
    id,
    title,
    process: processIdOf(workflow.process),
    open_inputs: Object.keys(inputs).join(", "),
    schedules: schedules.filter(({ process }) => processIdOf(process) === id).map((schedule) => schedule.id),
    last_created: job?.created,
    last_status: job?.status,
    last_error: job?.status === "failed" ? job.message : null,
  };
}
