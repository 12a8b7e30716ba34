// Tells what became of an upload, and of each of its files.

import { counted, grouped } from "../../core/formatting.js";
import { link } from "../../widgets/controls.js";
import { badge, card, facts, row } from "../../widgets/layout.js";
import { caveats, warning } from "../../widgets/notices.js";
import { table } from "../../widgets/table.js";
import { ListCaption, note, tablesIn } from "./listing.js";

const EPOCH_FATES = {
  added: "Added",
  replaced: "Replaced",
  extended: "Extended",
  kept: "Kept as stored",
  unchanged: "Stored already",
  repeated: "Repeated",
};
const TONES = { read: "good", failed: "bad" };
const COLUMNS = ["file", "status", "format", "epochs", "reason"];

export function importReport(page, report) {
  const { network, files } = report;
  const readFiles = files.filter((file) => file.status === "read");
  const unreadFiles = files.filter((file) => file.status !== "read");
  const counts = Object.entries(EPOCH_FATES).map(([fate, label]) => [label, report[fate] > 0 && grouped(report[fate])]);
  const conflicts = report.conflicts.map(({ station, time }) => `Conflict: ${station}, ${time}`);
  const unreadFirst = [...unreadFiles, ...readFiles];
  const list = table(["File", "Status", "Format", "#Epochs", "Reason"], unreadFirst, cellsOf);
  const caption = new ListCaption(page, `Import into ${network}`, COLUMNS, () => tablesIn(list));
  caption.show(unreadFirst);
  return card(
    `${counted(report.epochs, "epoch")} of ${counted(report.stations, "station")} read into ${network}`,
    unreadFiles.length > 0 && unreadWarning(unreadFiles.length),
    facts(...counts),
    caveats({ warnings: [...report.warnings, ...conflicts] }),
    row(
      link("See the map", page.href("map", { network }), { class: "button primary" }),
      link("See the stations", page.href("station", { network }), { class: "button" }),
    ),
    caption.element,
    list,
  );
}

function unreadWarning(fileCount) {
  const files = counted(fileCount, "file");
  return warning(`${files} did not go in; the table says why. The rest did, and sending them again does no harm.`);
}

function cellsOf(file) {
  return [
    file.file,
    badge(file.status, TONES[file.status]),
    file.format,
    file.epochs === undefined ? null : grouped(file.epochs),
    note(file.reason),
  ];
}
