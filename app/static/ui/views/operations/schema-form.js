// Fields made from JSON schemas. Each is {element, read()}, and reads as undefined when it is left to its default.

import { fill, h } from "../../core/dom.js";
import { prose } from "../../core/slot.js";
import { choice, suggesting, toggle } from "../../core/widgets.js";

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i;
let fields = 0;

const alternativesOf = (schema) => schema.oneOf ?? schema.anyOf ?? [schema];
const isScalar = (schema) => ["string", "number", "integer", "boolean"].includes(schema?.type);
const isNumeric = (schema) => ["number", "integer"].includes(schema.type);

/** All the values that it can have, if they are few. */
function wordsOf(schema) {
  const lists = alternativesOf(schema).map((one) => one.enum ?? (one.type === "boolean" ? [true, false] : null));
  return { words: lists.flat().filter((word) => word !== null), isAll: lists.every(Boolean) };
}

/** `parse` throws for what it cannot read, which the browser then points out. */
function typed(input, parse) {
  const read = () => {
    try {
      input.setCustomValidity("");
      return input.value.trim() ? parse(input.value.trim()) : undefined;
    } catch (error) {
      input.setCustomValidity(error.message);
    }
  };
  return { input, read };
}

function scalarOf(schema, text) {
  const alternatives = alternativesOf(schema);
  if (NUMBER.test(text) && alternatives.some(isNumeric)) return Number(text);
  if (alternatives.every(isNumeric)) throw new Error(`${text} is not a number`);
  return text;
}

function jsonField(schema, value) {
  const input = h(
    "textarea",
    { rows: 3, spellcheck: "false", placeholder: "JSON" },
    typeof value === "object" ? JSON.stringify(value) : value,
  );
  const takesText = alternativesOf(schema).some((one) => one.type === "string");
  return typed(input, (text) => (takesText && !/^[[{"]/.test(text) ? text : JSON.parse(text)));
}

/** A file's bytes, in base64. */
function fileField(value) {
  const field = typed(h("textarea", { rows: 2, placeholder: "base64" }, value), (text) => text);
  const load = ({ target }) => {
    const reader = new FileReader();
    reader.onload = () => {
      field.input.value = reader.result.replace(/^.*?,/, "");
      field.input.dispatchEvent(new Event("input", { bubbles: true }));
    };
    if (target.files.length) reader.readAsDataURL(target.files[0]);
  };
  return { ...field, more: h("input", { type: "file", "aria-label": "Read it from a file", onchange: load }) };
}

function controlFor(schema, value, suggestions) {
  const { words, isAll } = wordsOf(schema);
  const usual = schema.default ?? schema.example;
  if (isAll) {
    const input = choice(
      [
        ["", (schema.default ?? "default") === "default" ? "default" : `default (${schema.default})`],
        ...words.map(String),
      ],
      value,
    );
    return { input, read: () => words.find((word) => String(word) === input.value) };
  }
  if (schema.format === "byte") return fileField(value);
  const isList = schema.type === "array" && isScalar(schema.items);
  if (!isList && !alternativesOf(schema).every(isScalar)) return jsonField(schema, value);
  const input = h("input", {
    value,
    placeholder: String(usual ?? "") || (isList && "with commas between"),
    spellcheck: "false",
  });
  const list = (text) =>
    text
      .split(",")
      .map((part) => part.trim())
      .filter(Boolean)
      .map((part) => scalarOf(schema.items, part));
  const field = typed(input, isList ? list : (text) => scalarOf(schema, text));
  // A blank is a value too, such as a delimiter.
  const read = () =>
    field.read() ?? (schema.type === "string" && !input.value.trim() && input.value ? input.value : undefined);
  return { input, read, more: suggesting(input, suggestions ?? words)[1] };
}

function field(name, schema, value, isRequired, suggestions) {
  const { input, read, more } = controlFor(schema, value ?? undefined, suggestions[name]);
  const id = `field-${++fields}`;
  Object.assign(input, { id, required: isRequired });
  input.setAttribute("aria-describedby", `${id}-about`);
  const about = h("small", { id: `${id}-about` }, prose(schema.description ?? ""));
  return {
    read,
    element: h(
      "div",
      { class: "field" },
      h("label", { for: id, class: isRequired && "required" }, name),
      input,
      more,
      about,
    ),
  };
}

/** A selection has fields of its own. Any other kind of series is written as JSON. */
function seriesField(name, schema, selection, value, isRequired, suggestions) {
  const body = h("div");
  let inner;
  const show = (isJson, current) => {
    const fitting = isSelection(current) ? current : {};
    inner = isJson
      ? field(`${name} as JSON`, { description: schema.description }, current, isRequired, {})
      : fieldsOf(selection, fitting, suggestions);
    fill(body, inner.element);
  };
  const isSelection = (given) => given && Object.keys(given).every((key) => key in selection.properties);
  const startsAsJson = Boolean(value) && !isSelection(value);
  show(startsAsJson, value);
  const asJson = toggle("As JSON, for a nested process or inline values", startsAsJson, (isJson) =>
    show(isJson, inner.read()),
  );
  return { read: () => inner.read(), element: h("fieldset", {}, h("legend", {}, name), body, asJson) };
}

/** For an object's schema. `suggestions` has values to offer, by a field's name. */
export function fieldsOf({ properties, required = [] }, values, suggestions = {}) {
  const entries = Object.entries(properties).sort(
    ([one], [other]) => required.includes(other) - required.includes(one),
  );
  const made = entries.map(([name, schema]) => {
    const selection = schema.anyOf?.find((one) => one.required?.includes("network"));
    const own = [values[name], required.includes(name), suggestions];
    return [name, selection ? seriesField(name, schema, selection, ...own) : field(name, schema, ...own)];
  });
  return {
    element: h(
      "div",
      { class: "fields" },
      made.map(([, { element }]) => element),
    ),
    read: () =>
      Object.fromEntries(made.map(([name, { read }]) => [name, read()]).filter(([, value]) => value !== undefined)),
  };
}
