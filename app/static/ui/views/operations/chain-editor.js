// The view `operations/chain`: build a chain, or change the one that `chain` names while it runs.

import { Problem, path } from "../../api/http.js";
import { call, get } from "../../api/requests.js";
import { Draft } from "../../core/draft.js";
import { definitionOf, positionsOf, readFilters } from "../../data/chains.js";
import { confirmed } from "../../widgets/confirmation.js";
import { labelled, suggestionList, toggle } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { hint, inlineHint, stack } from "../../widgets/layout.js";
import { prose } from "../../widgets/notices.js";
import { StepList } from "./chain-steps.js";
import { idField, showEditor, showMissing } from "./editor.js";
import { networkSuggestions } from "./process-inputs.js";
import { isSame } from "./saved-inputs.js";

const LIST = "operations/flows";
const NEXT_ERROR = /; (?=(?:steps\.\d|(?:id|input|from|output|steps)[.:]))/;
const ERROR_OF_STEP = /^steps\.(?<index>\d+)(?:\.filter|\.inputs)?(?:\.(?<where>(?<name>[\w-]+)[^:]*))?: (?<text>.*)$/s;
const ERROR_OF_FIELD = /^(?<name>id|input|from|output|steps)[.\d]*: (?<text>.*)$/s;
const ABOUT_START =
  "`latest` reads only what comes from now on, and `earliest` all that the topics still have. " +
  "A time in UTC reads the stored epochs from then on.";
const ABOUT_START_OF_SAVED = "The chain goes on where it is. This applies only to a topic that you add.";

export async function mountChainEditor(page) {
  const { parameters, signal } = page;
  const [{ chains }, { topics }] = await Promise.all([get("chains", {}, signal), get("topics", {}, signal)]);
  const chain = chains.find(({ id }) => id === parameters.chain);
  if (parameters.chain && !chain) {
    showMissing(page, `chain ${parameters.chain}`, LIST);
    return;
  }
  const filters = await readFilters(chain?.steps ?? [], signal);
  new ChainEditor(page, chain && definitionOf(chain), readableKinds(page, topics, filters), filters).show();
}

/** Returns the kind of each topic that some filter takes. A network's own can be read before it has a message. */
function readableKinds(page, topics, filters) {
  const taken = new Set([...filters.values()].flatMap((filter) => filter.input ?? []));
  const kinds = new Map(page.networks.map((network) => [positionsOf(network), "series"]));
  for (const { name, kind } of topics) {
    if (taken.has(kind)) kinds.set(name, kind);
  }
  return kinds;
}

class ChainEditor {
  #problems = Object.fromEntries(["id", "input", "from", "output", "steps"].map((name) => [name, stack()]));

  /** `saved` is the chain's definition, unless it is new. */
  constructor(page, saved, kindsByTopic, filters) {
    this.page = page;
    this.draft = new Draft("chain", saved?.id);
    const first = this.draft.read() ?? firstState(page, saved);
    // A draft rests on the definition that it began with, which may have changed since.
    this.saved = first.saved;
    this.fields = {
      id: idField(first.id, Boolean(saved)),
      from: h("input", { value: first.from, required: true, spellcheck: "false" }),
      output: h("input", { value: first.output, placeholder: "{id}.output", spellcheck: "false" }),
    };
    const offered = [...kindsByTopic.keys()].filter((name) => name !== saved?.output);
    this.topicToggles = new Map();
    for (const name of new Set([...first.input, ...offered])) {
      const label = [h("span", {}, name), inlineHint(kindsByTopic.get(name))];
      this.topicToggles.set(
        name,
        toggle(label, first.input.includes(name), () => this.steps.draw()),
      );
    }
    const inputKinds = () => [...new Set(this.#topics().map((name) => kindsByTopic.get(name)))].filter(Boolean);
    const onChange = () => this.onChange();
    this.steps = new StepList(filters, first.steps, { inputKinds, suggestions: networkSuggestions(page), onChange });
  }

  show() {
    const { page, fields, saved } = this;
    const problems = this.#problems;
    const topicList = h("div", { class: "topic-choices" }, [...this.topicToggles.values()]);
    this.content = stack(
      labelled("Id", fields.id),
      problems.id,
      h("fieldset", {}, h("legend", {}, "Input topics"), topicList),
      problems.input,
      labelled("From", [fields.from, suggestionList(fields.from, ["latest", "earliest"])]),
      hint(prose(saved ? ABOUT_START_OF_SAVED : ABOUT_START)),
      problems.from,
      h("fieldset", {}, h("legend", {}, "Steps"), this.steps.element),
      problems.steps,
      labelled("Output topic", fields.output),
      problems.output,
    );
    this.onChange = showEditor(page, {
      title: saved ? `Chain ${saved.id}` : "New chain",
      list: LIST,
      draft: this.draft,
      content: this.content,
      typed: () => this.#typed(),
      request: () => this.#request(),
      save: (request) => this.#save(request),
    });
  }

  #topics() {
    return [...this.topicToggles].filter(([, label]) => label.firstChild.checked).map(([name]) => name);
  }

  #typed() {
    const texts = Object.entries(this.fields).map(([name, field]) => [name, field.value]);
    return { ...Object.fromEntries(texts), saved: this.saved, input: this.#topics(), steps: this.steps.typed() };
  }

  #request() {
    const { id, from, output, input } = this.#typed();
    const json = { id, input, from: from.trim(), steps: this.steps.read(), output: output.trim() || undefined };
    if (!this.saved) return { method: "POST", route: "chains", json };
    const hasSameInput = isSame([this.saved.input].flat(), input);
    return {
      method: "PUT",
      route: path`chains/${id}`,
      json: hasSameInput ? { ...json, input: this.saved.input } : json,
    };
  }

  async #save({ method, route, json }) {
    this.#clearErrors();
    if (!json.input.length) throw this.#placed(new Problem(400, "input: Choose a topic to read."));
    if (!json.steps.length) throw this.#placed(new Problem(400, "steps: Choose a filter, and press Add."));
    if (this.saved && !(await this.#mayReplace(route, json))) return false;
    try {
      await call(route, { method, role: "write", json });
    } catch (error) {
      throw error instanceof Problem ? this.#placed(error) : error;
    }
    return true;
  }

  /** Asks before a running step loses its state, or another user's change is undone. */
  async #mayReplace(route, { id, steps }) {
    const current = definitionOf(await get(route));
    const lostSteps = current.steps.filter((old) => !steps.some((step) => isSame(step, old)));
    const isKept = (old) => !lostSteps.includes(old);
    const keptSteps = steps.filter((step) => current.steps.some((old) => isSame(step, old)));
    const hasNewOrder = !isSame(keptSteps, current.steps.filter(isKept));
    const losses = [
      ...lostSteps.map(({ filter }) => `The state of the step ${filter}: what it has learnt, and any open event`),
      hasNewOrder && "The state of the steps that change places",
      !isSame(current, this.saved) && "The changes that someone has made to the chain since you began",
    ];
    return !losses.some(Boolean) || confirmed(`Change the chain ${id}?`, losses, "Change");
  }

  #clearErrors() {
    for (const error of this.content.querySelectorAll(".refusal")) error.remove();
    for (const field of this.content.querySelectorAll("[aria-invalid]")) field.ariaInvalid = null;
  }

  /** Shows each of a refusal's errors at the step or the field that it names. Returns what is left to be said. */
  #placed(problem) {
    const errors = problem.message.split(NEXT_ERROR).map((message) => this.#locate(message));
    if (!errors.every(({ area }) => area)) return problem;
    for (const { area, field, text } of errors) {
      area.append(h("p", { class: "refusal", tabindex: -1 }, prose(text)));
      if (field) field.ariaInvalid = "true";
    }
    const [first] = errors;
    (first.field ?? first.area.lastChild).focus();
    const places = new Set(errors.map(({ place }) => place));
    return new Problem(problem.status, `The chain was not saved. See ${[...places].join(" and ")}.`);
  }

  #locate(message) {
    const ofStep = ERROR_OF_STEP.exec(message)?.groups;
    if (ofStep) {
      const { index, where, name, text } = ofStep;
      const place = `step ${Number(index) + 1}`;
      return { ...this.steps.placeOf(Number(index), name), place, text: where ? `\`${where}\`: ${text}` : text };
    }
    const { name, text } = ERROR_OF_FIELD.exec(message)?.groups ?? {};
    return { area: this.#problems[name], field: this.fields[name], place: `its \`${name}\``, text };
  }
}

/** Returns a form's state before anything is typed, in the shape of its draft. */
function firstState({ network }, saved) {
  if (!saved) return { id: "", input: network ? [positionsOf(network)] : [], from: "latest", steps: [], output: "" };
  const steps = saved.steps.map(({ filter, inputs }) => ({ filter, saved: inputs }));
  return { ...saved, saved, input: [saved.input].flat(), steps };
}
