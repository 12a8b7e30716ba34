// Reads processes and workflows, and what their descriptions say of their inputs.

import { path } from "../api/http.js";
import { get, getAll } from "../api/requests.js";

export const readProcesses = (signal) => getAll("processes", "processes", {}, signal);

export const readProcess = (id, signal) => get(path`processes/${id}`, {}, signal);

/** Reads the description of every workflow. */
export async function readWorkflows(signal) {
  // A workflow's version ends in a digest. A plug-in's may too.
  const candidates = (await readProcesses(signal)).filter(({ version }) => version.includes("+"));
  const descriptions = await Promise.all(candidates.map(({ id }) => readProcess(id, signal)));
  return descriptions.filter((description) => description.workflow);
}

/** Returns the id of a process that may be written as a path. */
export const processIdOf = (process) => process.replace(/.*processes\//, "").split("/")[0];

/** Makes one JSON schema of a process's inputs. */
export function inputsSchemaOf(description) {
  const schema = { properties: {}, required: [] };
  for (const [name, input] of Object.entries(description.inputs)) {
    schema.properties[name] = input.schema;
    if (input.minOccurs) schema.required.push(name);
  }
  return schema;
}

/** Takes inputs out of the {value} in which OGC wraps an object. */
export function bareValues(inputs) {
  return Object.fromEntries(Object.entries(inputs).map(([name, input]) => [name, input?.value ?? input]));
}
