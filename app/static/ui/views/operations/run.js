// The view `operations/run`: run any process, from a form that is made from its description.

import { path } from "../../api/http.js";
import { submit } from "../../api/jobs.js";
import { get } from "../../api/requests.js";
import { Draft } from "../../core/draft.js";
import { bareValues, inputsSchemaOf, readProcess, readProcesses } from "../../data/processes.js";
import { button, choice, form, labelled, link, submitButton } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { card, hint, row, sideBySide, wideSheet } from "../../widgets/layout.js";
import { prose } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import { curlCard } from "./curl.js";
import { jobResultCard } from "./job-result.js";
import { chosenProcess, inputsInAddress, networkSuggestions, processChoice, usualInputs } from "./process-inputs.js";
import { fieldsOf } from "./schema-form.js";

const LONGEST_INPUTS_IN_ADDRESS = 4000; // characters

export async function mountRun(page) {
  const { parameters, signal } = page;
  const processes = await readProcesses(signal);
  const id = chosenProcess(page, processes);
  const description = await readProcess(id, signal);
  const draft = new Draft("run", page.network?.id, id);
  const firstValues = typedBefore(page, draft) ?? (await initialInputs(page, description));
  const fields = fieldsOf(inputsSchemaOf(description), firstValues, networkSuggestions(page));
  const formatChoice = choice(mediaTypesOf(description), parameters.f);
  const chosenFormat = () => (formatChoice.value === "application/json" ? null : formatChoice.value);
  const curl = curlCard();
  const result = new Slot(signal);
  const reuseLinks = {
    "operations/workflow": link("Save as a workflow", "", { class: "button", onclick: stayIfUnreadable }),
    "operations/schedule": link("Schedule", "", { class: "button", onclick: stayIfUnreadable }),
  };

  /** A value that cannot be read would be left behind, so it is pointed out first. */
  function stayIfUnreadable(event) {
    const unreadable = [...inputsForm.elements].find((field) => field.validity.customError);
    if (!unreadable) return;
    event.preventDefault();
    unreadable.reportValidity();
  }

  function showInputs() {
    const inputs = fields.read();
    const text = JSON.stringify(inputs);
    const format = chosenFormat();
    const output = format === "image/png" ? `${id}.png` : null;
    curl.show({ route: path`processes/${id}/execution`, query: { f: format }, json: { inputs }, output });
    page.remember({ process: id, f: format, inputs: text.length < LONGEST_INPUTS_IN_ADDRESS ? text : null });
    for (const [view, anchor] of Object.entries(reuseLinks))
      anchor.href = page.href(view, { process: id, inputs: text });
  }

  function keepDraft() {
    // The address is written a moment later, so a reload may find either.
    const written = new URLSearchParams(location.hash.replace(/^[^?]*/, ""));
    const addresses = [Object.fromEntries(written), parameters].map(inputsAndJob);
    draft.keep({ addresses, typed: fields.typed() });
  }

  function onChange() {
    showInputs();
    keepDraft();
  }

  function run() {
    result.act("Running", async (task) => {
      const { jobID } = await submit(id, fields.read(), { format: chosenFormat() });
      page.remember({ job: jobID });
      keepDraft();
      return jobResultCard(page, jobID, task);
    });
    result.element.scrollIntoView({ block: "nearest" });
  }

  function useExample() {
    draft.forget();
    const inputs = JSON.stringify(bareValues(description.example.inputs));
    if (inputs === parameters.inputs && !parameters.job) page.reload();
    else page.change({ inputs, job: null });
  }

  const editLink =
    description.workflow && link("Edit this workflow", page.href("operations/workflow", { workflow: id }));
  const inputsForm = form(
    run,
    row(submitButton("Run"), labelled("Result as", formatChoice), button("Fill in the example", useExample)),
    fields.element,
  );
  inputsForm.addEventListener("input", onChange);
  inputsForm.addEventListener("change", onChange);
  showInputs();
  if (parameters.job) result.load("Loading the result", (task) => jobResultCard(page, parameters.job, task));

  const about = hint(prose(description.description), " ", editLink);
  const formCard = card(null, processChoice(page, processes, id), about, inputsForm);
  const reuseCard = card("Use these inputs again", row(Object.values(reuseLinks)));
  const outputs = h("div", { class: "stack pinned" }, curl.element, reuseCard, result.element);
  page.show(wideSheet(operationTabs(page), sideBySide(formCard, outputs)));
}

const inputsAndJob = ({ inputs, job }) => `${inputs ?? ""}|${job ?? ""}`;

/** Returns what was typed into this form, unless the address names other inputs or another job. */
function typedBefore({ parameters }, draft) {
  const kept = draft.read();
  const namesNeither = !parameters.inputs && !parameters.job;
  return namesNeither || kept?.addresses.includes(inputsAndJob(parameters)) ? kept?.typed : null;
}

function mediaTypesOf(description) {
  const { schema } = description.outputs.result;
  return (schema.oneOf ?? [schema]).map((alternative) => alternative.contentMediaType);
}

/** Returns the inputs in the address, or else those of its job, or else the usual ones. */
async function initialInputs(page, description) {
  const { parameters, signal } = page;
  const given = inputsInAddress(page);
  if (given) return given;
  if (parameters.job) {
    const inputs = await get(path`jobs/${parameters.job}/inputs`, {}, signal).catch(() => null);
    if (inputs) return bareValues(inputs);
  }
  return usualInputs(page, description);
}
