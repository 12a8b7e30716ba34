// Lists a station's annotations, and shades them in its chart.

import { formatPeriod } from "../../core/time.js";
import { readAnnotations } from "../../data/annotations.js";
import { button } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { hint, row } from "../../widgets/layout.js";
import { Slot } from "../../widgets/slot.js";
import { annotationText, editAnnotation, resumeAnnotation } from "../shared/annotations.js";

const ANNOTATED_COLOUR = "#f0e44240";
const LONGEST_LABEL = 40; // characters

/** Returns the list's `element`, and `reload()`. The chart also shows `otherMarks`. `annotate()` begins a new one. */
export function annotationList(page, station, chart, { otherMarks, annotate }) {
  const { network } = page;
  const slot = new Slot(page.signal);

  function itemOf(annotation) {
    const { from, to } = annotation;
    const length = to - from;
    const zoom = () => {
      chart.view.set(from - length, to + length);
      chart.element.scrollIntoView({ block: "nearest" });
    };
    const buttons = row(
      button(formatPeriod(from, to, network.interval), zoom, { class: "plain" }),
      button("Edit", () => editAnnotation(page, annotation, reload), { class: "plain" }),
    );
    return h("li", {}, buttons, annotationText(annotation));
  }

  function reload() {
    slot.load("Loading annotations", async ({ signal }) => {
      const annotations = await readAnnotations(network.id, [station.station], signal);
      chart.panels.show({ marks: [...otherMarks, ...annotations.map(chartMarkOf)] });
      const adding = row(button("Annotate what is shown", annotate));
      if (!annotations.length) return [hint("None yet. Zoom to a signal, and write what it is."), adding];
      return [h("ul", { class: "notes" }, annotations.map(itemOf)), adding];
    });
  }

  reload();
  resumeAnnotation(page, reload);
  return { element: slot.element, reload };
}

const chartMarkOf = ({ from, to, text }) => ({
  from,
  to,
  colour: ANNOTATED_COLOUR,
  label: text.slice(0, LONGEST_LABEL),
});
