// Notes on a stretch of a station's series: writing them, and listing them.

import { call, getAll } from "../core/api.js";
import { h } from "../core/dom.js";
import { path } from "../core/http.js";
import { Slot } from "../core/slot.js";
import { formatPeriod, instant, iso } from "../core/time.js";
import { badge, button, dialog, form, hint, labelled, row } from "../core/widgets.js";
import { flat } from "../data/networks.js";

const ROUTE = "collections/annotations/items";

export async function readAnnotations(network, codes, signal) {
  const features = await getAll(ROUTE, "features", { network, station: codes.join() }, signal);
  return features.map(flat).map((one) => ({ ...one, from: instant(one.start), to: instant(one.end) }));
}

export const annotationText = ({ text, tags }) => [h("span", { class: "note" }, text), tags.map((tag) => badge(tag))];

/** Of a new one, {network, station, from, to}; or of one that has an `id`. `saved()` follows a change. */
export function editAnnotation(page, annotation, saved) {
  const { id, network, station, from, to } = annotation;
  const text = h("textarea", { rows: 4, required: true, maxlength: 20_000 }, annotation.text);
  const tags = h("input", { value: annotation.tags?.join(", "), placeholder: "slow slip, antenna" });
  const slot = new Slot(page.signal);
  const change = (label, method, json) =>
    slot.act(label, async () => {
      await call(id ? ROUTE + path`/${id}` : ROUTE, { method, role: "write", json });
      element.close();
      saved();
    });
  const save = () => {
    const written = {
      text: text.value,
      tags: tags.value
        .split(",")
        .map((tag) => tag.trim())
        .filter(Boolean),
    };
    if (slot.element.ariaBusy) return;
    if (id) change("Saving", "PATCH", written);
    else change("Saving", "POST", { network, station, start: iso(from), end: iso(to), ...written });
  };
  const remove = () =>
    slot.show(
      row(
        "Delete it for good?",
        button("Yes, delete", () => change("Deleting", "DELETE")),
      ),
    );
  const actions = row(
    h("button", { class: "primary" }, "Save"),
    button("Cancel", () => element.close()),
    id && button("Delete", remove),
  );
  const element = dialog(
    `Annotate ${station}`,
    hint(formatPeriod(from, to, page.network.interval)),
    form(save, labelled("Text", text), labelled("Tags, with commas between them", tags), slot.element, actions),
  );
}
