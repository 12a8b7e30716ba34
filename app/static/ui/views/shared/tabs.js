// The tabs of the sections that have several views.

import { link } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";

const EVENT_TABS = { events: "Events", "events/clusters": "ESOM topology" };
const OPERATION_TABS = {
  "operations/import": "Import",
  "operations/run": "Run a process",
  "operations/jobs": "Jobs",
  "operations/workflows": "Workflows",
  "operations/schedules": "Schedules",
  "operations/flows": "Sources and chains",
  "operations/sinks": "Sinks",
  "operations/health": "Health",
};

export const eventTabs = (page) => tabs(page, EVENT_TABS, page.view, { event: page.parameters.event });

/** A form that belongs to a list gives the view of that list as `current`. */
export const operationTabs = (page, current) => tabs(page, OPERATION_TABS, current);

function tabs(page, labelsByView, current = page.view, parameters = {}) {
  const links = Object.entries(labelsByView).map(([view, label]) =>
    link(label, page.href(view, parameters), { "aria-current": view === current && "page" }),
  );
  return h("nav", { class: "tabs", "aria-label": "Parts of this view" }, links);
}
