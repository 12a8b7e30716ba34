// Any process, from a form that is made from its description.

import { caller } from "../../core/access.js";
import { get, getAll } from "../../core/api.js";
import { fill, h } from "../../core/dom.js";
import { address, path } from "../../core/http.js";
import { responseOf, submit } from "../../core/jobs.js";
import { caveats, prose, Slot, warning } from "../../core/slot.js";
import { onAbort } from "../../core/timing.js";
import { button, card, choice, form, hint, labelled, link, row } from "../../core/widgets.js";
import { OPERATION_TABS, tabs } from "../tabs.js";
import { fieldsOf } from "./schema-form.js";

const PREVIEW = 6000; // characters
const MOST_PARSED = 20e6; // bytes
const LONGEST_SHARED = 4000; // characters of inputs, in the address
const EXTENSIONS = [
  ["geo+json", "geojson"],
  ["cov", "covjson"],
  ["json", "json"],
  ["kml", "kml"],
  ["gml", "gml"],
  ["svg", "svg"],
  ["png", "png"],
  ["csv", "csv"],
  ["xml", "xml"],
];

const extensionOf = (type) => EXTENSIONS.find(([part]) => type.includes(part))?.[1] ?? "txt";

const bare = ([name, input]) => [name, input?.value ?? input];

/** For a POSIX shell, in which nothing between single quotes is special. */
const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

/** The token itself is left out, since commands get passed around. */
function curlFor(process, inputs, format) {
  const lines = [
    `curl ${quoted(address(path`processes/${process}/execution`, { f: format }))}`,
    (caller.token || caller.role === "read") && '-H "Authorization: Bearer $GROUNDSTATE_TOKEN"',
    "-H 'Content-Type: application/json'",
    `-d ${quoted(JSON.stringify({ inputs }))}`,
    format === "image/png" && `-o ${quoted(`${process}.png`)}`,
  ];
  return lines.filter(Boolean).join(" \\\n  ");
}

async function copy(element) {
  getSelection().selectAllChildren(element);
  // Only a secure page has the clipboard.
  const isDone = await navigator.clipboard?.writeText(element.textContent).then(
    () => true,
    () => false,
  );
  return isDone || document.execCommand("copy");
}

async function resultView(job, task) {
  const response = await responseOf(job, task);
  const [blob, warnings] = [await response.blob(), response.headers.get("Groundstate-Warnings")];
  const download = link("Download", address(path`jobs/${job}/results`), {
    class: "button",
    download: `result.${extensionOf(blob.type)}`,
  });
  const head = row(download, h("span", { class: "hint" }, `${blob.type}, ${blob.size.toLocaleString("en")} bytes`));
  const document = blob.type === "application/json" && blob.size < MOST_PARSED && JSON.parse(await blob.text());
  const said = document
    ? caveats(document)
    : warnings && warning(decodeURIComponent(warnings.replace(/%(?![0-9a-f]{2})/gi, "%25")));
  if (blob.type.startsWith("image/")) {
    const src = URL.createObjectURL(blob);
    onAbort(task.signal, () => URL.revokeObjectURL(src));
    return card("Result", head, said, h("img", { src, alt: "The plot" }));
  }
  const shortened = (_, value) =>
    Array.isArray(value) && value.length > 5 ? [...value.slice(0, 3), `… and ${value.length - 3} more`] : value;
  const text = document
    ? JSON.stringify({ ...document, settings: undefined }, shortened, 1)
    : await blob.slice(0, PREVIEW + 1).text();
  return card("Result", head, said, h("pre", { tabindex: 0 }, text.slice(0, PREVIEW), text.length > PREVIEW && "…"));
}

async function initialInputs(page, description) {
  try {
    const given = JSON.parse(page.parameters.inputs);
    if (given && typeof given === "object") return given;
  } catch {
    // The address has none.
  }
  const { job } = page.parameters;
  const ofJob = job && (await get(path`jobs/${job}/inputs`, {}, page.signal).catch(() => null));
  if (ofJob) return Object.fromEntries(Object.entries(ofJob).map(bare));
  const own = ["series", "query"].filter((name) => page.network && name in description.inputs);
  return Object.fromEntries(own.map((name) => [name, { network: page.network.id }]));
}

export async function mount(page) {
  const { parameters, signal } = page;
  const processes = await getAll("processes", "processes", {}, signal);
  const { id } = processes.find((one) => one.id === parameters.process) ?? processes[0];
  const description = await get(path`processes/${id}`, {}, signal);
  const entries = Object.entries(description.inputs);
  const schema = {
    properties: Object.fromEntries(entries.map(([name, input]) => [name, input.schema])),
    required: entries.filter(([, input]) => input.minOccurs).map(([name]) => name),
  };
  const fields = fieldsOf(schema, await initialInputs(page, description), {
    network: page.networks.map((one) => one.id),
  });
  const { schema: output } = description.outputs.result;
  const types = (output.oneOf ?? [output]).map((one) => one.contentMediaType);
  const [encoding, curl, copied, result] = [
    choice(types, parameters.f),
    h("pre", { tabindex: 0 }),
    h("span", { role: "status" }),
    new Slot(signal),
  ];
  const format = () => (encoding.value === "application/json" ? null : encoding.value);

  const changed = () => {
    const inputs = fields.read();
    fill(curl, curlFor(id, inputs, format()));
    fill(copied);
    page.remember({
      process: id,
      f: format(),
      inputs: JSON.stringify(inputs).length < LONGEST_SHARED && JSON.stringify(inputs),
    });
  };
  const run = () => {
    result.act("Running", async (task) => {
      const { jobID } = await submit(id, fields.read(), { format: format() });
      page.remember({ job: jobID });
      return resultView(jobID, task);
    });
    result.element.scrollIntoView({ block: "nearest" });
  };
  const example = Object.entries(description.example.inputs).map(bare);
  const useExample = button("Fill in the example", () =>
    page.change({ inputs: JSON.stringify(Object.fromEntries(example)), job: null }),
  );
  const copyCurl = button("Copy as curl", async () =>
    fill(copied, (await copy(curl)) ? "Copied" : "Selected; press Ctrl+C"),
  );
  const inputs = form(
    run,
    row(h("button", { class: "primary" }, "Run"), labelled("Result as", encoding), useExample),
    fields.element,
  );
  inputs.addEventListener("input", changed);
  inputs.addEventListener("change", changed);
  changed();
  if (parameters.job) result.load("Loading the result", (task) => resultView(parameters.job, task));

  const chooser = choice(
    processes.map((one) => [one.id, `${one.id}: ${one.title}`]),
    id,
    (process) => page.change({ process, inputs: null, f: null, job: null }),
  );
  page.show(
    h(
      "div",
      { class: "sheet" },
      tabs(page, OPERATION_TABS),
      h(
        "div",
        { class: "columns" },
        card(null, labelled("Process", chooser), hint(prose(description.description)), inputs),
        h("div", { class: "stack pinned" }, card("The same from a shell", curl, row(copyCurl, copied)), result.element),
      ),
    ),
  );
}
