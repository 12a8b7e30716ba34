// The status of a source, a chain or a sink, and the buttons that change it. A flow here has its `role`.

import { path } from "../../api/http.js";
import { call } from "../../api/requests.js";
import { counted } from "../../core/formatting.js";
import { confirmed } from "../../widgets/confirmation.js";
import { badge } from "../../widgets/layout.js";

const ROLE_TO_CHANGE = { source: "admin", chain: "write", sink: "admin" };
const TONES = { running: "good", failed: "bad" };

const routeOf = (flow) => path`${flow.role}s/${flow.id}`;

export function flowBadge(flow) {
  if (flow.status === "running" && !flow.worker) return badge("no worker", "bad");
  if (flow.status === "running" && flow.connected === false) return badge("not connected", "bad");
  if (flow.status === "running" && flow.deliveries?.[0]?.outcome === "failed") return badge("failing", "bad");
  if (flow.status === "running" && flow.deliveries?.[0]?.outcome === "given_up") return badge("refused", "bad");
  return badge(flow.status, TONES[flow.status]);
}

/** Makes a flow's buttons with `changeButton`, which comes from `changeButtons`. */
export function flowButtons(flow, changeButton) {
  const { id, role, status } = flow;
  const patch = (json) => () => call(routeOf(flow), { method: "PATCH", role: ROLE_TO_CHANGE[role], json });
  const remove = () => call(routeOf(flow), { method: "DELETE", role: "admin" });
  const askToRemove = () => confirmed(`Delete the ${role} ${id}?`, lossesOf(flow));
  const askToSkip = () =>
    confirmed(`Skip a message in the chain ${id}?`, ["Its results for the message that it has failed on"], "Skip");
  return [
    status === "running" && changeButton("Pause", id, patch({ status: "paused" })),
    (status === "paused" || status === "failed") && changeButton("Resume", id, patch({ status: "running" })),
    role === "chain" && status === "failed" && changeButton("Skip", id, patch({ skip: true }), askToSkip),
    changeButton("Delete", id, remove, askToRemove),
  ];
}

function lossesOf(flow) {
  if (flow.role === "source") {
    return ["Its definition, with any login", "Its place in the feed. The epochs that it has stored stay."];
  }
  const waiting = flow.lag > 0 && `Its place in its topics, where ${counted(flow.lag, "message")} would be next`;
  if (flow.role === "sink") {
    const notices = "Its record of what it has sent, so it cannot retract an alert";
    return ["Its definition, with its address and any secret", notices, waiting];
  }
  const steps = flow.steps.map((step) => step.filter).join(" → ");
  return [
    `Its steps (${steps}) and their settings. Its topic ${flow.output} stays.`,
    "Its state: what the steps have learnt, any open event, and the epochs that they hold back",
    waiting,
  ];
}
