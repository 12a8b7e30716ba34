// What the forms that run a process, schedule it and save it as a workflow have in common.

import { choice, labelled } from "../../widgets/controls.js";
import { selectionSchemaOf } from "./schema-form.js";

export const networkSuggestions = (page) => ({ network: page.networks.map(({ id }) => id) });

/** Returns the id of the process that the address names, or else that of the first. */
export const chosenProcess = (page, processes) =>
  (processes.find(({ id }) => id === page.parameters.process) ?? processes[0]).id;

export function processChoice(page, processes, chosenId) {
  const options = processes.map(({ id, title }) => [id, `${id}: ${title}`]);
  const openProcess = (process) => page.change({ process, inputs: null, f: null, job: null });
  return labelled("Process", choice(options, chosenId, openProcess));
}

/** Returns the inputs that the address has, or null. */
export function inputsInAddress({ parameters }) {
  try {
    const inputs = JSON.parse(parameters.inputs);
    return typeof inputs === "object" ? inputs : null;
  } catch {
    return null;
  }
}

/** Returns the inputs of a fresh form: each series' default, or else the page's network. */
export function usualInputs({ network }, description) {
  const inputs = {};
  for (const [name, { schema, minOccurs }] of Object.entries(description.inputs)) {
    if (!selectionSchemaOf(schema)) continue;
    // The series of a workflow may have any name, and a default.
    if (schema.default) inputs[name] = schema.default;
    else if (network && minOccurs) inputs[name] = { network: network.id };
  }
  return inputs;
}
