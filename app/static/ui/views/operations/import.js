// Dropping files and folders into a network.

import { get, upload } from "../../core/api.js";
import { h } from "../../core/dom.js";
import { path } from "../../core/http.js";
import { count } from "../../core/numbers.js";
import { caveats, notice, prose, Slot, warning } from "../../core/slot.js";
import { badge, button, card, facts, form, hint, labelled, link, row, suggesting, table } from "../../core/widgets.js";
import { forgetStations } from "../../data/networks.js";
import { OPERATION_TABS, tabs } from "../tabs.js";
import { fieldsOf } from "./schema-form.js";

const ROUTE = "/networks/{network}/observations";
const COUNTS = {
  added: "Added",
  replaced: "Replaced",
  extended: "Extended",
  kept: "Kept as stored",
  unchanged: "Stored already",
  repeated: "Repeated",
};
const TONES = { read: "good", failed: "bad" };

/** Pairs of a path and a file. */
async function filesUnder(entry) {
  if (entry.isFile) return [[entry.fullPath.slice(1), await new Promise((...settle) => entry.file(...settle))]];
  const [reader, files] = [entry.createReader(), []];
  const next = () => new Promise((...settle) => reader.readEntries(...settle));
  for (let some = await next(); some.length; some = await next()) {
    for (const child of some.filter(({ name }) => !name.startsWith("."))) files.push(await filesUnder(child));
  }
  return files.flat();
}

const named = (files) => [...files].map((file) => [file.webkitRelativePath || file.name, file]);

async function dropped({ items, files }) {
  const entries = [...items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
  return entries.length ? (await Promise.all(entries.map(filesUnder))).flat() : named(files);
}

function reportOf(page, report) {
  const { network, files } = report;
  const unread = files.filter((file) => file.status !== "read").length;
  const cells = (file) => [
    file.file,
    badge(file.status, TONES[file.status]),
    file.format,
    file.epochs?.toLocaleString("en"),
    h("span", { class: "note" }, prose(file.reason ?? "")),
  ];
  const conflicts = report.conflicts.map((conflict) => `Conflict: ${Object.values(conflict).join(", ")}`);
  return card(
    `${count(report.epochs, "epoch")} of ${count(report.stations, "station")} read into ${network}`,
    unread > 0 &&
      warning(
        `${count(unread, "file")} did not go in; the table says why. The rest did, and sending them again does no harm.`,
      ),
    facts(
      ...Object.entries(COUNTS).map(([name, label]) => [label, report[name] > 0 && report[name].toLocaleString("en")]),
    ),
    caveats({ warnings: [...report.warnings, ...conflicts] }),
    row(
      link("See the map", page.href("map", { network }), { class: "button primary" }),
      link("See the stations", page.href("station", { network }), { class: "button" }),
    ),
    table(
      ["File", "Status", "Format", "#Epochs", "Reason"],
      files.toSorted((one, other) => (one.status === "read") - (other.status === "read")),
      cells,
    ),
  );
}

export async function mount(page) {
  const { signal } = page;
  const { paths } = await get("api", {}, signal);
  const parameters = paths[ROUTE].post.parameters.filter((one) => one.in === "query" && one.name !== "f");
  const properties = Object.fromEntries(
    parameters.map((one) => [one.name, { ...one.schema, description: one.description }]),
  );
  // Files are history, as they are to the command line.
  const options = fieldsOf({ properties }, { publish: false });
  // Left empty, so that a stray drop cannot land in whichever network was last looked at.
  const network = h("input", {
    required: true,
    pattern: "[a-z0-9_\\-]{1,64}",
    title: "Lower-case letters, digits, _ and -",
    placeholder: "new or existing",
  });
  const slot = new Slot(signal);
  let files = [];

  const send = () =>
    slot.act(`Sending ${count(files.length, "file")}`, async (task) => {
      // All in one request, since a channel table or a list of stations bears on the other files.
      const body = new FormData();
      for (const [name, file] of files) body.append("file", file, name);
      const progress = (share) => task.progress(share, share === 1 && "Reading and storing…");
      const report = await upload(path`networks/${network.value}/observations`, options.read(), body, progress);
      forgetStations();
      return reportOf(page, report);
    });
  const settings = form(() => files.length && !slot.element.ariaBusy && send());
  const take = (chosen) => {
    if (slot.element.ariaBusy) return;
    files = chosen;
    if (!files.length) return slot.show(notice("That held no file. Drop files or folders."));
    slot.show(
      notice(
        `${count(files.length, "file")} chosen. Name a network for them.`,
        button("Import", () => settings.requestSubmit(), { class: "primary" }),
      ),
    );
    options.read();
    settings.requestSubmit();
  };
  const picker = (label, attributes) => {
    const onchange = () => {
      take(named(input.files));
      input.value = "";
    };
    const input = h("input", { type: "file", multiple: true, hidden: true, onchange, ...attributes });
    return [input, button(label, () => input.click())];
  };
  const zone = h(
    "div",
    { class: "drop" },
    h("b", {}, "Drop files, folders or archives here"),
    hint("Series in any known format, lists of stations, logs of steps, and earthquake catalogues."),
    row(picker("Choose files"), picker("Choose a folder", { webkitdirectory: true })),
  );
  settings.append(
    labelled(
      "Into the network",
      suggesting(
        network,
        page.networks.map((one) => one.id),
      ),
    ),
    zone,
    h("details", {}, h("summary", {}, "Options, for files that do not say"), options.element),
  );
  settings.addEventListener("input", options.read);
  settings.addEventListener("invalid", ({ target }) => target.closest("details")?.setAttribute("open", ""), true);
  const sheet = h("div", { class: "sheet" }, tabs(page, OPERATION_TABS), card("Import", settings), slot.element);
  // Anywhere on the page: a drop beside the zone would open the file in our place.
  for (const name of ["dragover", "dragleave", "drop"]) {
    const handle = async (event) => {
      event.preventDefault();
      zone.classList.toggle("over", name === "dragover");
      if (name === "drop") take(await dropped(event.dataTransfer));
    };
    window.addEventListener(name, handle, { signal });
  }
  page.show(sheet);
}
