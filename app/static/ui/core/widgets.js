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

/** A heading that begins with # is that of a column of numbers. Rows come in portions, since layout is slow. */
export function table(headings, items, cells, portion = 500) {
  const cell = (tag, content, column) => h(tag, { class: headings[column][0] === "#" && "number" }, content);
  const line = (tag, contents) => h("tr", {}, ...contents.map((content, column) => cell(tag, content, column)));
  const names = headings.map((heading) => heading.replace(/^#/, ""));
  const [body, rest] = [h("tbody"), h("span", { class: "hint" })];
  const more = row(button("Show more", extend), rest);
  function extend() {
    const first = body.rows.length;
    body.append(...items.slice(first, first + portion).map((item, at) => line("td", cells(item, first + at))));
    rest.textContent = `These are the first ${body.rows.length} of ${items.length.toLocaleString("en")}.`;
    if (body.rows.length === items.length) more.remove();
  }
  extend();
  return h(
    "div",
    { class: "scrolling", tabindex: 0 },
    h("table", {}, h("thead", {}, line("th", names)), body),
    items.length > portion && more,
  );
}

/** Opens at once, and removes itself when it is closed. */
export function dialog(title, ...children) {
  const element = h("dialog", { "aria-label": title, onclose: () => element.remove() }, h("h2", {}, title), children);
  document.body.append(element);
  element.showModal();
  return element;
}
