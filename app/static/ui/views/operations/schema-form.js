// Makes the fields of a form from an object's JSON schema.
//
// A field, and all of them together, are {element, read(), typed()}. `typed` gives the texts as they stand, valid or
// not. Given as first values, they make the same form again.

import { toggle } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";
import { prose } from "../../widgets/notices.js";
import { controlFor } from "./schema-controls.js";

let fieldCount = 0;

/** Makes the fields, the required ones first. Their first `values`, and any `suggestions`, are by a field's name. */
export function fieldsOf({ properties, required = [] }, values, suggestions = {}) {
  const names = Object.keys(properties);
  const requiredNames = names.filter((name) => required.includes(name));
  const optionalNames = names.filter((name) => !required.includes(name));
  const fields = new Map();
  for (const name of [...requiredNames, ...optionalNames]) {
    const schema = properties[name];
    const input = { name, schema, value: values[name], isRequired: required.includes(name), suggestions };
    const selectionSchema = selectionSchemaOf(schema);
    fields.set(name, selectionSchema ? seriesField(input, selectionSchema) : plainField(input));
  }

  function read() {
    const entries = [...fields].map(([name, field]) => [name, field.read()]);
    return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
  }

  const typed = () => Object.fromEntries([...fields].map(([name, field]) => [name, field.typed()]));
  const elements = [...fields.values()].map((field) => field.element);
  return { element: h("div", { class: "fields" }, elements), read, typed };
}

/** Returns the schema of a selection of stored data, if the input with this schema is a series. */
export function selectionSchemaOf(schema) {
  return schema.anyOf?.find((alternative) => alternative.required?.includes("network"));
}

/** Tells whether a series is a selection of stored data that the fields of a selection can show. */
export function isSelection(series, selectionSchema) {
  if (!series || typeof series !== "object") return false;
  return Object.entries(series).every(([key, part]) => key in selectionSchema.properties && isPlain(part));
}

/** Tells whether a value is a number, a text or the like, or a list of those. */
export const isPlain = (value) => [value].flat().every((item) => typeof item !== "object" || item === null);

/** Makes a form open whatever hides a field that is not valid, since a browser cannot point at that. */
export function unfoldInvalidFields(form) {
  const unfold = ({ target }) => target.closest("details")?.setAttribute("open", "");
  form.addEventListener("invalid", unfold, { capture: true });
}

function plainField({ name, schema, value, isRequired, suggestions }) {
  const { input, read, extra } = controlFor(schema, value ?? undefined, suggestions[name]);
  fieldCount++;
  const id = `field-${fieldCount}`;
  input.id = id;
  input.dataset.name = name;
  input.required = isRequired;
  input.setAttribute("aria-describedby", `${id}-about`);
  const label = h("label", { for: id, class: isRequired && "required" }, name);
  const description = h("small", { id: `${id}-about` }, prose(schema.description ?? ""));
  return { element: h("div", { class: "field" }, label, input, extra, description), read, typed: () => input.value };
}

/** Makes the field for a series. A selection of stored data has fields of its own, and any other is written as JSON. */
function seriesField({ name, schema, value, isRequired, suggestions }, selectionSchema) {
  const body = h("div");
  let inner;

  function show(isJson, series) {
    if (isJson) {
      const anyJson = { description: schema.description };
      inner = plainField({ name: `${name} as JSON`, schema: anyJson, value: series, isRequired, suggestions: {} });
    } else {
      inner = fieldsOf(selectionSchema, isSelection(series, selectionSchema) ? series : {}, suggestions);
    }
    fill(body, inner.element);
  }

  const startsAsJson = Boolean(value) && !isSelection(value, selectionSchema);
  show(startsAsJson, value);
  const label = "As JSON, for a nested process or inline values";
  const jsonSwitch = toggle(label, startsAsJson, (isJson) => show(isJson, inner.read()));
  const element = h("fieldset", {}, h("legend", {}, name), body, jsonSwitch);
  return { element, read: () => inner.read(), typed: () => inner.typed() };
}
