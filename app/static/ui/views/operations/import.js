// The view `operations/import`: drop files and folders into a network.

import { path } from "../../api/http.js";
import { get, upload } from "../../api/requests.js";
import { Draft } from "../../core/draft.js";
import { counted } from "../../core/formatting.js";
import { forgetStations } from "../../data/stations.js";
import { button, form, labelled, suggestionList } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { card, wideSheet } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import { dropZone } from "./drop-zone.js";
import { importReport } from "./import-report.js";
import { fieldsOf, unfoldInvalidFields } from "./schema-form.js";

const UPLOAD_ROUTE = "/networks/{network}/observations";

export async function mountImport(page) {
  const draft = new Draft("import");
  const kept = draft.read();
  // Files are history, as they are to the command line.
  const options = fieldsOf(await readOptionsSchema(page.signal), kept?.options ?? { publish: false });
  // This is left empty, so that a stray drop cannot land in whichever network was last looked at.
  const networkField = h("input", {
    value: kept?.network,
    required: true,
    pattern: "[a-z0-9_\\-]{1,64}",
    title: "Lower-case letters, digits, _ and -",
    placeholder: "new or existing",
  });
  const slot = new Slot(page.signal);
  let files = [];

  async function sendFiles(task) {
    // All go in one request, since a channel table or a list of stations bears on the other files.
    const body = new FormData();
    for (const { name, file } of files) body.append("file", file, name);
    const onProgress = (share) => task.progress(share, share === 1 ? "Reading and storing…" : null);
    const report = await upload(path`networks/${networkField.value}/observations`, options.read(), body, onProgress);
    forgetStations();
    draft.forget();
    return importReport(page, report);
  }

  function onSubmit() {
    if (files.length && !slot.isBusy) slot.act(`Sending ${counted(files.length, "file")}`, sendFiles);
  }

  /** Sends the files at once if the form is complete. Otherwise they wait for it. */
  function takeFiles(chosenFiles) {
    if (slot.isBusy) return;
    files = chosenFiles;
    if (!files.length) {
      slot.show(notice("That held no file. Drop files or folders."));
      return;
    }
    const importButton = button("Import", () => importForm.requestSubmit(), { class: "primary" });
    slot.show(notice(`${counted(files.length, "file")} chosen. Name a network for them.`, importButton));
    options.read(); // which marks the options that are not valid
    importForm.requestSubmit();
  }

  const networkIds = page.networks.map(({ id }) => id);
  const importForm = form(
    onSubmit,
    labelled("Into the network", [networkField, suggestionList(networkField, networkIds)]),
    dropZone(takeFiles, page.signal),
    h("details", { open: Boolean(kept) }, h("summary", {}, "Options, for files that do not say"), options.element),
  );
  importForm.addEventListener("input", ({ target }) => {
    if (target.type === "file") return;
    options.read();
    draft.keep({ network: networkField.value, options: options.typed() });
  });
  unfoldInvalidFields(importForm);
  page.show(wideSheet(operationTabs(page), card("Import", importForm), slot.element));
}

/** Makes a JSON schema of an upload's query parameters, from the OpenAPI document. */
async function readOptionsSchema(signal) {
  const { paths } = await get("api", {}, signal);
  const properties = {};
  for (const parameter of paths[UPLOAD_ROUTE].post.parameters) {
    const isOption = parameter.in === "query" && parameter.name !== "f";
    if (isOption) properties[parameter.name] = { ...parameter.schema, description: parameter.description };
  }
  return { properties };
}
