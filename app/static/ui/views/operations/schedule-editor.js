// The view `operations/schedule`: change the schedule that `schedule` names, or schedule a `process` with its `inputs`.

import { path } from "../../api/http.js";
import { call, get } from "../../api/requests.js";
import { Draft } from "../../core/draft.js";
import { inputsSchemaOf, processIdOf, readProcess, readProcesses } from "../../data/processes.js";
import { choice, labelled } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { hint, row } from "../../widgets/layout.js";
import { prose } from "../../widgets/notices.js";
import { cronField, DAILY } from "./cron-field.js";
import { checkIdIsFree, idField, showEditor, showMissing } from "./editor.js";
import { chosenProcess, inputsInAddress, networkSuggestions, processChoice, usualInputs } from "./process-inputs.js";
import { savedInputFields } from "./saved-inputs.js";

const LIST = "operations/schedules";
const PUBLISH_OPTIONS = [
  ["always", "Every result"],
  ["new-events", "Only results that saved a new event"],
];
const ABOUT_PERIODS = "A `datetime` such as `P30D/now` moves on with each run.";

const readSchedules = async (signal) => (await get("schedules", {}, signal)).schedules;

export async function mountScheduleEditor(page) {
  const { parameters, signal } = page;
  const [schedules, processes] = await Promise.all([readSchedules(signal), readProcesses(signal)]);
  const saved = schedules.find(({ id }) => id === parameters.schedule);
  if (parameters.schedule && !saved) {
    showMissing(page, `schedule ${parameters.schedule}`, LIST);
    return;
  }
  const process = saved ? processIdOf(saved.process) : chosenProcess(page, processes);
  const description = await readProcess(process, signal);
  const firstInputs = saved?.inputs ?? inputsInAddress(page) ?? usualInputs(page, description);
  const draft = saved ? new Draft("schedule", saved.id) : new Draft("new schedule", process, firstInputs);
  const kept = draft.read();
  const first = kept ?? saved ?? { cron: DAILY };

  const cron = cronField(first.cron, signal);
  const fields = {
    id: idField(first.id, Boolean(saved)),
    cron: cron.input,
    output: h("input", { value: first.output, placeholder: "{id}.results", spellcheck: "false" }),
    publish: choice(PUBLISH_OPTIONS, first.publish),
  };
  const inputs = savedInputFields(inputsSchemaOf(description), firstInputs, kept?.inputs, networkSuggestions(page));
  const texts = () => Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field.value.trim()]));

  function request() {
    const { id, output, ...others } = texts();
    const json = { process: saved?.process ?? process, ...others, inputs: inputs.read(), output: output || undefined };
    return {
      method: "PUT",
      route: path`schedules/${id || "ID"}`,
      json: saved ? { ...json, paused: saved.paused } : json,
    };
  }

  async function save({ method, route, json }) {
    const current = await readSchedules();
    if (!saved) checkIdIsFree(fields.id.value, current, "schedule");
    // It may have been paused or resumed since the form was opened.
    const paused = current.find(({ id }) => id === saved?.id)?.paused;
    await call(route, { method, role: "write", json: { ...json, paused } });
  }

  const content = [
    !saved && processChoice(page, processes, process),
    labelled("Id", fields.id),
    cron.element,
    saved?.paused && hint("This schedule is paused. It keeps to these times once you resume it."),
    h(
      "fieldset",
      { class: "stack" },
      h("legend", {}, `Inputs of ${process}`),
      hint(prose(ABOUT_PERIODS)),
      inputs.element,
    ),
    row(labelled("Output topic", fields.output), labelled("Publish", fields.publish)),
  ];
  const title = saved ? `Schedule ${saved.id}` : "New schedule";
  const typed = () => ({ ...texts(), inputs: inputs.typed() });
  showEditor(page, { title, list: LIST, draft, content, typed, request, save });
}
