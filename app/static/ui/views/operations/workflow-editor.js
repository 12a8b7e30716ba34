// The view `operations/workflow`: change the workflow that `workflow` names, or save a `process` and its `inputs` as one.

import { path } from "../../api/http.js";
import { call } from "../../api/requests.js";
import { Draft } from "../../core/draft.js";
import { inputsSchemaOf, processIdOf, readProcess, readProcesses } from "../../data/processes.js";
import { labelled, toggle } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { hint, row } from "../../widgets/layout.js";
import { checkIdIsFree, idField, showEditor, showMissing } from "./editor.js";
import { chosenProcess, inputsInAddress, networkSuggestions, processChoice, usualInputs } from "./process-inputs.js";
import { savedInputFields } from "./saved-inputs.js";
import { formOf, placesOf, withOpenInputs } from "./workflow-inputs.js";

const LIST = "operations/workflows";
const ABOUT_OPEN_INPUTS =
  "Whoever runs the workflow can set these, and the values below are their defaults. All other inputs are fixed.";

export async function mountWorkflowEditor(page) {
  const { parameters, signal } = page;
  const processes = await readProcesses(signal);
  const isListed = processes.some(({ id }) => id === parameters.workflow);
  const saved = isListed ? await readProcess(parameters.workflow, signal) : null;
  if (parameters.workflow && !saved?.workflow) {
    showMissing(page, `workflow ${parameters.workflow}`, LIST);
    return;
  }
  const process = saved ? processIdOf(saved.workflow.process) : chosenProcess(page, processes);
  const description = await readProcess(process, signal);
  const schema = inputsSchemaOf(description);
  const places = placesOf(schema);
  const newForm = { values: inputsInAddress(page) ?? usualInputs(page, description), names: {} };
  const { values, names } = saved ? formOf(saved, places) : newForm;
  const draft = saved ? new Draft("workflow", saved.id) : new Draft("new workflow", process, values);
  const kept = draft.read();
  const first = kept ?? saved ?? {};

  const fields = {
    id: idField(first.id, Boolean(saved)),
    title: h("input", { value: first.title, maxlength: 200, size: 30 }),
    description: h("textarea", { rows: 2, maxlength: 5000 }, first.description),
  };
  const inputs = savedInputFields(schema, values, kept?.inputs, networkSuggestions(page));
  const open = openChoices(places, kept?.open ?? Object.keys(names));
  const texts = () => Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field.value.trim()]));

  function request() {
    const { id, title, description: about } = texts();
    const given = inputs.read();
    const openPlaces = open.read(given);
    relaxRequired(inputs.element, openPlaces);
    const workflow = withOpenInputs(given, openPlaces, { inputs: saved?.inputs ?? {}, names });
    const json = {
      title: title || undefined,
      description: about || undefined,
      inputs: workflow.declared,
      workflow: { process: saved?.workflow.process ?? process, inputs: workflow.inputs },
    };
    return { method: "PUT", route: path`processes/${id || "ID"}`, json };
  }

  async function save({ method, route, json }) {
    if (!saved) checkIdIsFree(fields.id.value, await readProcesses(), "process");
    await call(route, { method, role: "write", json });
  }

  const content = [
    !saved && processChoice(page, processes, process),
    row(labelled("Id", fields.id), labelled("Title", fields.title)),
    labelled("Description", fields.description),
    h("fieldset", {}, h("legend", {}, "Inputs that stay open"), hint(ABOUT_OPEN_INPUTS), open.element),
    h("fieldset", {}, h("legend", {}, `Inputs of ${process}`), inputs.element),
  ];
  const title = saved ? `Workflow ${saved.id}` : "New workflow";
  const typed = () => ({ ...texts(), inputs: inputs.typed(), open: open.checked() });
  showEditor(page, { title, list: LIST, draft, content, typed, request, save });
}

/** Makes a checkbox for each place. `read(inputs)` returns the open places, and turns off those that cannot be. */
function openChoices(places, firstOpen) {
  const toggles = new Map(places.map(({ place }) => [place, toggle(place, firstOpen.includes(place))]));
  const boxOf = (place) => toggles.get(place).firstChild;

  function read(inputs) {
    for (const { place } of places) {
      const [name, part] = place.split(".");
      // A series that is open as a whole has no parts, and neither has a nested process.
      if (part) boxOf(place).disabled = boxOf(name).checked || Boolean(inputs[name]?.process);
    }
    return places.filter(({ place }) => boxOf(place).checked && !boxOf(place).disabled);
  }

  const checked = () => [...toggles.keys()].filter((place) => boxOf(place).checked);
  return { element: h("div", { class: "open-choices" }, [...toggles.values()]), read, checked };
}

/** Lets a required field stay empty while its input is open. Each run must then give it. */
function relaxRequired(element, openPlaces) {
  const open = new Set(openPlaces.map(({ place }) => place));
  for (const label of element.querySelectorAll("label.required")) {
    const field = label.parentElement.querySelector("[data-name]");
    const series = field.closest(".fields > fieldset")?.querySelector("legend").textContent;
    const place = series ? `${series}.${field.dataset.name}` : field.dataset.name;
    field.required = !open.has(place) && !open.has(series);
  }
}
