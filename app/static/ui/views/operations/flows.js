// What runs: sources, chains and sinks with their rates and lag, and a replay to try them on.

import { call, get } from "../../core/api.js";
import { h, refill } from "../../core/dom.js";
import { path } from "../../core/http.js";
import { count, short } from "../../core/numbers.js";
import { notice, prose, Slot } from "../../core/slot.js";
import { formatDuration, formatTime, instant, SECOND } from "../../core/time.js";
import { badge, button, card, link, table } from "../../core/widgets.js";
import { OPERATION_TABS, tabs } from "../tabs.js";
import { flowGraph } from "./flow-graph.js";
import { replayForm } from "./replay.js";

const ROLES = { source: "admin", chain: "write", sink: "admin" }; // that may pause one
const TONES = { running: "good", failed: "bad" };

const kindOf = (flow) => flow.steps?.map((step) => step.filter).join(" → ") ?? flow.type ?? "webhook";
const rateOf = (flow) => `${flow.rate >= 1000 ? Math.round(flow.rate).toLocaleString("en") : short(flow.rate)}/s`;

function statusOf(flow) {
  if (flow.status === "running" && !flow.worker) return badge("no worker", "bad");
  if (flow.status === "running" && flow.connected === false) return badge("not connected", "bad");
  return badge(flow.status, TONES[flow.status]);
}

const describeFlow = (flow) => [
  h("b", { title: flow.id }, flow.id),
  h("small", { title: kindOf(flow) }, kindOf(flow)),
  h("span", {}, statusOf(flow), ` ${rateOf(flow)}`, flow.lag !== undefined && `, lag ${flow.lag}`),
];

export async function mount(page) {
  const { signal } = page;
  const [graph, list, advice] = [h("div", { class: "scrolling", tabindex: 0 }), h("div"), h("div")];
  const [watching, acting] = [new Slot(signal), new Slot(signal)];
  const control = (flow, label, json) => {
    const change = () =>
      call(path`${flow.role}s/${flow.id}`, { method: "PATCH", role: ROLES[flow.role], json }).then(show);
    return button(label, () => acting.act(label, change), {
      "data-key": `${flow.role} ${flow.id}`,
      "aria-label": `${label} ${flow.id}`,
    });
  };
  const cells = (flow) => [
    flow.id,
    statusOf(flow),
    rateOf(flow),
    flow.lag?.toLocaleString("en"),
    flow.latency !== null && Math.abs(flow.latency) < 100
      ? `${short(flow.latency)} s`
      : flow.latency && formatDuration(flow.latency * SECOND),
    flow.status === "running"
      ? control(flow, "Pause", { status: "paused" })
      : flow.status !== "finished" && control(flow, "Resume", { status: "running" }),
    `${flow.role}: ${kindOf(flow)}`,
    h(
      "span",
      { class: "note" },
      flow.rejects > 0 && `${count(flow.rejects, "reject")}. `,
      flow.error && prose(`${formatTime(instant(flow.error_time))}: ${flow.error}`),
    ),
  ];
  async function show() {
    const lists = Object.assign(
      {},
      ...(await Promise.all(["sources", "chains", "sinks", "topics"].map((name) => get(name, {}, signal)))),
    );
    const flows = Object.keys(ROLES).flatMap((role) => lists[`${role}s`].map((flow) => ({ ...flow, role })));
    const describeTopic = (name) => {
      const topic = lists.topics.find((one) => one.name === name);
      return [
        h("b", { title: name }, name),
        topic && h("small", {}, `${topic.kind}, ${count(topic.last_offset, "message")}`),
      ];
    };
    const isUnmanned = flows.some((flow) => flow.status === "running") && flows.every((flow) => !flow.worker);
    refill(
      advice,
      !flows.length &&
        notice(
          "Nothing runs yet. Replay a network below, or post a source or a chain to the API.",
          link("The API", "../docs"),
        ),
      isUnmanned && notice("No stream worker holds these. If that lasts, start `groundstate worker`."),
    );
    refill(graph, flows.length > 0 && flowGraph(flows, describeFlow, describeTopic));
    refill(
      list,
      flows.length > 0 &&
        table(["Id", "Status", "#Epochs", "#Lag (messages)", "#Latency", "", "What", "Last trouble"], flows, cells),
    );
  }
  page.show(
    h(
      "div",
      { class: "sheet wide" },
      tabs(page, OPERATION_TABS),
      card("Sources and chains", watching.element, advice, graph, acting.element, list),
      replayForm(page),
    ),
  );
  watching.keep("Loading", 2000, show);
}
