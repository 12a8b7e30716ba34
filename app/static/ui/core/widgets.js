// The controls and layouts that every view is made of.

import { h } from "./dom.js";

export const button = (label, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, label);

export const link = (label, href, attributes = {}) => h("a", { href, ...attributes }, label);

export const labelled = (label, control) => h("label", { class: "labelled" }, h("span", {}, label), control);

export const row = (...children) => h("div", { class: "row" }, children);

export const hint = (...children) => h("p", { class: "hint" }, children);

export const card = (title, ...children) => h("section", { class: "card" }, title && h("h2", {}, title), children);

export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

/** `options` are values, or pairs of a value and its label. */
export function choice(options, chosen, onchange, attributes = {}) {
  const entries = options.map((one) => (Array.isArray(one) ? one : [one, one]));
  const element = h(
    "select",
    { onchange: onchange && (() => onchange(element.value)), ...attributes },
    entries.map(([value, label]) => h("option", { value, selected: String(value) === String(chosen) }, label)),
  );
  return element;
}

export function toggle(label, checked, onchange) {
  const box = h("input", { type: "checkbox", checked, onchange: onchange && (() => onchange(box.checked)) });
  return h("label", { class: "toggle" }, box, label);
}

export function positiveNumber(value, onchange) {
  const changed = () => input.reportValidity() && onchange(input.valueAsNumber);
  const input = h("input", { type: "number", min: 1e-6, step: "any", required: true, value, onchange: changed });
  return input;
}

let lists = 0;

export function suggesting(input, values) {
  input.setAttribute("list", `list-${++lists}`);
  const options = values.map((value) => h("option", { value }));
  return [input, h("datalist", { id: `list-${lists}` }, options)];
}

/** `onsubmit` is called in place of sending it anywhere. */
export function form(onsubmit, ...children) {
  const submit = (event) => {
    event.preventDefault();
    onsubmit();
  };
  return h("form", { onsubmit: submit }, children);
}

/** Pairs of a name and a value; those with no value are left out. */
export function facts(...pairs) {
  const known = pairs.filter(([, value]) => value || value === 0);
  return h(
    "dl",
    { class: "facts" },
    known.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]),
  );
}

const MOST_ROWS = 500;

/** A heading that begins with # is that of a column of numbers. */
export function table(headings, items, cells) {
  const cell = (tag, content, column) => h(tag, { class: headings[column][0] === "#" && "number" }, content);
  const line = (tag, contents) => h("tr", {}, ...contents.map((content, column) => cell(tag, content, column)));
  const names = headings.map((heading) => heading.replace(/^#/, ""));
  const lines = items.slice(0, MOST_ROWS).map((item, index) => line("td", cells(item, index)));
  return h(
    "div",
    { class: "scrolling", tabindex: 0 },
    h("table", {}, h("thead", {}, line("th", names)), h("tbody", {}, lines)),
    items.length > MOST_ROWS && hint(`These are the first ${MOST_ROWS} of ${items.length.toLocaleString("en")}.`),
  );
}

/** Opens at once, and removes itself when it is closed. */
export function dialog(title, ...children) {
  const element = h("dialog", { "aria-label": title, onclose: () => element.remove() }, h("h2", {}, title), children);
  document.body.append(element);
  element.showModal();
  return element;
}
