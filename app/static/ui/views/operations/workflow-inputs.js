// Turns a form's values into a workflow whose chosen inputs stay open, and a workflow back into a form's values.
//
// A place is where an input can stay open: the name of an input of the process, or a part such as "series.network".

import { isSame } from "./saved-inputs.js";
import { selectionSchemaOf } from "./schema-form.js";

const MARKER = "$input";

const keysOf = (place) => place.split(".");
const valueAt = (inputs, place) => keysOf(place).reduce((value, key) => value?.[key], inputs);

/** Sets the value at a place. Undefined takes it out. */
function setValueAt(inputs, place, value) {
  const [name, part] = keysOf(place);
  if (part) inputs[name] = { ...inputs[name] };
  const holder = part ? inputs[name] : inputs;
  if (value === undefined) delete holder[part ?? name];
  else holder[part ?? name] = value;
}

/** Lists the places of a process, each as {place, isRequired}. The parts of a series come first. */
export function placesOf({ properties, required }) {
  const wholes = Object.keys(properties).map((name) => ({ place: name, isRequired: required.includes(name) }));
  const parts = Object.entries(properties).flatMap(([name, schema]) => {
    const partNames = Object.keys(selectionSchemaOf(schema)?.properties ?? {});
    return partNames.map((part) => ({ place: `${name}.${part}`, isRequired: part === "network" }));
  });
  parts.sort((one, other) => other.isRequired - one.isRequired);
  return [...parts, ...wholes];
}

/** Returns a saved workflow's `values`, with its defaults in the open places, and the `names` of those by place. */
export function formOf(description, places) {
  const values = structuredClone(description.workflow.inputs);
  const names = {};
  for (const { place } of places) {
    const name = valueAt(description.workflow.inputs, place)?.[MARKER];
    if (!name) continue;
    names[place] = name;
    setValueAt(values, place, description.inputs[name].default ?? undefined);
  }
  return { values, names };
}

/**
 * Returns the workflow's own inputs as `declared`, and the `inputs` of its process. The value in an open place becomes
 * the default. `saved` is {inputs, names} of the workflow that is being changed, and both are empty for a new one.
 */
export function withOpenInputs(values, openPlaces, saved) {
  const inputs = structuredClone(values);
  const declared = {};
  for (const { place, isRequired } of openPlaces) {
    const name = saved.names[place] ?? unusedName(place, { ...saved.inputs, ...declared });
    const before = saved.inputs[name];
    const value = valueAt(values, place);
    // One input may have several places, and the one that was changed has the say.
    const isSettled = name in declared && isSame(value ?? null, before?.default ?? null);
    const mustBeGiven = isRequired || (before && !("default" in before));
    if (!isSettled) declared[name] = { ...wordsOf(before), default: value ?? (mustBeGiven ? undefined : null) };
    setValueAt(inputs, place, { [MARKER]: name });
  }
  // A nested process, which is edited as JSON, may have open inputs of its own.
  for (const name of markedNames(inputs)) {
    declared[name] ??= { ...wordsOf(saved.inputs[name]), default: saved.inputs[name]?.default };
  }
  return { declared, inputs };
}

const wordsOf = (input) => ({ title: input?.title, description: input?.description || undefined });

function unusedName(place, used) {
  const short = keysOf(place).at(-1);
  return short in used ? place.replace(".", "_") : short;
}

function markedNames(value) {
  if (!value || typeof value !== "object") return [];
  return typeof value[MARKER] === "string" ? [value[MARKER]] : Object.values(value).flatMap(markedNames);
}
