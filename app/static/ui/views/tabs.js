// The parts of a view that has several.

import { h } from "../core/dom.js";
import { link } from "../core/widgets.js";

export const tabs = (page, entries) =>
  h(
    "nav",
    { class: "tabs", "aria-label": "Parts of this view" },
    Object.entries(entries).map(([view, label]) =>
      link(label, page.href(view), { "aria-current": view === page.view && "page" }),
    ),
  );

export const EVENT_TABS = { events: "Events", "events/clusters": "ESOM topology" };

export const OPERATION_TABS = {
  "operations/import": "Import",
  "operations/run": "Run a process",
  "operations/jobs": "Jobs",
  "operations/flows": "Sources and chains",
  "operations/silent": "Silent stations",
};
