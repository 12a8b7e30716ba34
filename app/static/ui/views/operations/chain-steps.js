// The steps of a chain in its form: each with its settings, and between them the filters that could be added there.

import { button, choice, signButton } from "../../widgets/controls.js";
import { fill, h } from "../../widgets/dom.js";
import { hint, inlineHint } from "../../widgets/layout.js";
import { prose, warning } from "../../widgets/notices.js";
import { savedInputFields, settingsText } from "./saved-inputs.js";
import { selectionSchemaOf } from "./schema-form.js";

const MOST_STEPS = 16;

/** Tells whether a filter takes all these kinds of message. A workflow does not say, so the server must judge it. */
const fits = (filter, kinds) => !filter.input || kinds.every((kind) => filter.input.includes(kind));

/** One step. `saved` has the inputs that the server has for it, and `typed` those of a draft. */
class Step {
  problems = h("div", { class: "stack" });
  #summary = h("span", { class: "hint" });

  constructor(filter, { saved = {}, typed }, suggestions) {
    this.filter = filter;
    this.saved = saved;
    // The chain's messages take the place of a workflow's series.
    const settings = Object.entries(filter.parameters).filter(([, schema]) => !selectionSchemaOf(schema));
    const schema = { properties: Object.fromEntries(settings), required: filter.required };
    this.fields = savedInputFields(schema, saved, typed, suggestions);
    const hasSettings = Object.keys({ ...schema.properties, ...saved }).length > 0;
    const summary = h("summary", {}, "Settings ", this.#summary);
    this.settings = h(
      "details",
      { hidden: !hasSettings, oninput: () => this.#summarise() },
      summary,
      this.fields.element,
    );
    this.#summarise();
  }

  #summarise() {
    fill(this.#summary, settingsText(Object.entries(this.fields.read())) || "all default");
  }
}

/** `inputKinds()` returns the kinds of the chain's topics, and `onChange()` is called when steps come, go or move. */
export class StepList {
  element = h("div", { class: "steps" });
  #steps;

  /** `filters` are by id. Each of `steps` is {filter, saved, typed}. */
  constructor(filters, steps, { inputKinds, suggestions, onChange }) {
    this.filters = filters;
    this.inputKinds = inputKinds;
    this.suggestions = suggestions;
    this.onChange = onChange;
    // A step whose workflow or plug-in is gone keeps its inputs.
    const filterOf = (id) => filters.get(id) ?? { id, title: "Unknown to this server", parameters: {} };
    this.#steps = steps.map((step) => new Step(filterOf(step.filter), step, suggestions));
    this.draw();
  }

  /** Returns the steps as the API takes them. */
  read() {
    return this.#steps.map(({ filter, fields }) => ({ filter: filter.id, inputs: fields.read() }));
  }

  /** Returns the steps as the constructor takes them. */
  typed() {
    return this.#steps.map(({ filter, saved, fields }) => ({ filter: filter.id, saved, typed: fields.typed() }));
  }

  /** Returns where to show an error of a step, and the field that it names, if any. The step's settings are opened. */
  placeOf(index, name) {
    const step = this.#steps[index];
    if (!step) return null;
    const field = [...step.settings.querySelectorAll("[data-name]")].find(({ dataset }) => dataset.name === name);
    if (field) step.settings.open = true;
    return { area: step.problems, field };
  }

  draw() {
    const parts = [];
    let kinds = this.inputKinds();
    for (const [index, step] of this.#steps.entries()) {
      parts.push(this.#joint(index, kinds), this.#box(step, index, kinds));
      kinds = step.filter.output ? [step.filter.output] : [];
    }
    fill(this.element, parts, this.#joint(this.#steps.length, kinds));
  }

  /** Draws the steps after a change, and puts the focus on the control with a key, or else on the list's last one. */
  #changed(key) {
    this.draw();
    this.onChange();
    const controls = [...this.element.querySelectorAll("[data-key]")];
    (controls.find(({ dataset }) => dataset.key === key) ?? controls.at(-1))?.focus();
  }

  /** Makes what stands before a step, or after the last: the kind of message there, and the filters that take it. */
  #joint(index, kinds) {
    const flowing = inlineHint(`↓ ${kinds.join(", ")}`);
    const fitting = [...this.filters.values()].filter((filter) => filter.input && fits(filter, kinds));
    if (!fitting.length || this.#steps.length >= MOST_STEPS) return h("div", { class: "joint" }, flowing);
    const options = [["", "Choose a filter"], ...fitting.map(({ id, title }) => [id, `${id}: ${title}`])];
    const filterChoice = choice(options, "", null, {
      "aria-label": `Filter to add as step ${index + 1}`,
      "data-key": `add ${index}`,
    });
    const add = () => (filterChoice.value ? this.#add(index, filterChoice.value) : filterChoice.focus());
    const addButton = button("Add", add, { "aria-label": `Add as step ${index + 1}` });
    return h("div", { class: "joint" }, flowing, filterChoice, addButton);
  }

  #add(index, id) {
    const step = new Step(this.filters.get(id), {}, this.suggestions);
    step.settings.open = true;
    this.#steps.splice(index, 0, step);
    this.#changed(`step ${index}`);
  }

  #move(from, to) {
    const [step] = this.#steps.splice(from, 1);
    this.#steps.splice(to, 0, step);
    this.#changed(`step ${to}`);
  }

  #remove(index) {
    this.#steps.splice(index, 1);
    this.#changed(`add ${index}`);
  }

  #box(step, index, kinds) {
    const { filter } = step;
    const name = `step ${index + 1}`;
    const buttons = [
      index > 0 && signButton("↑", `Move ${name} up`, () => this.#move(index, index - 1)),
      index < this.#steps.length - 1 && signButton("↓", `Move ${name} down`, () => this.#move(index, index + 1)),
      button("Remove", () => this.#remove(index), { "aria-label": `Remove ${name}` }),
    ];
    const misfit =
      !fits(filter, kinds) &&
      warning(
        `\`${filter.id}\` takes ${filter.input.join(" or ")}, but gets ${kinds.join(" and ")}. Move it, or remove it.`,
      );
    return h(
      "div",
      { class: "step", role: "group", "aria-label": `Step ${index + 1}`, tabindex: -1, "data-key": `step ${index}` },
      h(
        "div",
        { class: "heading" },
        h("h3", {}, `${index + 1}. ${filter.id}`),
        h("div", { class: "actions" }, buttons),
      ),
      hint(prose(filter.description ?? filter.title)),
      misfit,
      step.problems,
      step.settings,
    );
  }
}
