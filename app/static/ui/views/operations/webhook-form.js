// The form that adds a sink of the type `webhook`.

import { call } from "../../api/requests.js";
import { Draft } from "../../core/draft.js";
import { choice, form, labelled, link, submitButton } from "../../widgets/controls.js";
import { h } from "../../widgets/dom.js";
import { card, hint, row } from "../../widgets/layout.js";
import { notice, prose } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { idField } from "./editor.js";

const ALERT_KINDS = ["detections", "changes", "health"];
const FORMATS = [
  ["json", "JSON"],
  ["cap", "CAP"],
  ["quakeml", "QuakeML"],
];
const ABOUT =
  "The host must be in the server's `GROUNDSTATE_ALLOWED_HOSTS`. CAP and QuakeML are for detections. " +
  "An address can be a secret, so a reload keeps neither it nor the signing secret.";

/** Makes the form's card. `onAdded()` is awaited once the sink exists. */
export function webhookCard(page, topics, onAdded) {
  if (!topics.length) {
    const chainLink = link("New chain", page.href("operations/chain"), { class: "button" });
    return card("Add a webhook", notice("There is no topic to send yet. A chain makes one.", chainLink));
  }
  const hasAlerts = ({ kind }) => Number(ALERT_KINDS.includes(kind));
  const alertsFirst = topics.toSorted((one, other) => hasAlerts(other) - hasAlerts(one));
  const fields = {
    id: idField(),
    input: choice(alertsFirst.map(({ name, kind }) => [name, `${name} (${kind})`])),
    format: choice(FORMATS),
  };
  for (const field of Object.values(fields)) field.required = true;
  const url = h("input", { type: "url", required: true, size: 32, autocomplete: "off", placeholder: "https://" });
  const secret = h("input", { type: "password", autocomplete: "new-password" });
  const draft = new Draft("webhook");
  draft.follow(fields);
  const slot = new Slot(page.signal);

  async function add() {
    const values = Object.entries({ ...fields, url, secret }).map(([name, field]) => [name, field.value || undefined]);
    await call("sinks", { method: "POST", role: "admin", json: Object.fromEntries(values) });
    draft.forget();
    webhookForm.reset();
    await onAdded();
  }

  const webhookForm = form(
    () => slot.act("Adding", add),
    row(
      labelled("Id", fields.id),
      labelled("Topic", fields.input),
      labelled("Format", fields.format),
      labelled("Address", url),
      labelled("Signing secret, if any", secret),
      submitButton("Add"),
    ),
  );
  return card("Add a webhook", webhookForm, hint(prose(ABOUT)), slot.element);
}
