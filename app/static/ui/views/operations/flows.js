// The view `operations/flows`: the sources, chains and sinks with their rates and lags, and a replay to try them on.

import { get } from "../../api/requests.js";
import { counted, grouped, significant } from "../../core/formatting.js";
import { SECOND } from "../../core/time.js";
import { link } from "../../widgets/controls.js";
import { h, refill } from "../../widgets/dom.js";
import { card, wideSheet } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { operationTabs } from "../shared/tabs.js";
import { flowBadge, flowButtons } from "./flow-actions.js";
import { flowGraph } from "./flow-graph.js";
import {
  actions,
  changeButtons,
  itemLink,
  itemTable,
  ListCaption,
  listHeading,
  note,
  redraw,
  secondsText,
  timeText,
} from "./listing.js";
import { replayCard } from "./replay.js";

const FLOWS_POLL = 2 * SECOND;
const HEADINGS = ["Id", "Status", "Actions", "#Rate", "#Lag (messages)", "#Latency", "What", "Last trouble"];
const COLUMNS = ["id", "role", "kind", "status", "rate", "lag", "latency", "error_time", "error"];

export function mountFlows(page) {
  const { signal } = page;
  const advice = h("div");
  const graph = h("div", { class: "scrolling", tabindex: 0 });
  const list = h("div");
  const polling = new Slot(signal);
  const acting = new Slot(signal);
  const caption = new ListCaption(page, "Sources, chains and sinks", COLUMNS, () => [...graph.children]);
  const changeButton = changeButtons(acting, update);

  function detailLink({ id, role }) {
    if (role === "chain") return itemLink("Edit", id, page.href("operations/chain", { chain: id }));
    return role === "sink" && itemLink("Deliveries", id, page.href("operations/sinks", { sink: id }));
  }

  const cellsOf = (flow) => [
    flow.id,
    flowBadge(flow),
    actions(detailLink(flow), flowButtons(flow, changeButton)),
    rateText(flow),
    flow.lag === undefined ? null : grouped(flow.lag),
    secondsText(flow.latency),
    `${flow.role}: ${flow.kind}`,
    note(lastTrouble(flow)),
  ];

  async function update() {
    const { flows, topics } = await readFlowsAndTopics(signal);
    const hasFlows = flows.length > 0;
    caption.show(flows);
    refill(advice, adviceOn(flows));
    refill(graph, hasFlows && flowGraph(flows, describeFlow, (name) => describeTopic(name, topics)));
    redraw(list, hasFlows && itemTable(HEADINGS, flows, cellsOf));
  }

  const heading = listHeading("Sources and chains", "New chain", page.href("operations/chain"));
  const status = [polling.element, advice, caption.element];
  const flowsCard = card(null, heading, status, graph, acting.element, list);
  page.show(wideSheet(operationTabs(page), flowsCard, replayCard(page)));
  polling.poll("Loading", FLOWS_POLL, update);
}

/** Reads the topics, and all the flows in one list, each with its `role` and its `kind`. */
async function readFlowsAndTopics(signal) {
  const routes = ["sources", "chains", "sinks", "topics"];
  const [{ sources }, { chains }, { sinks }, { topics }] = await Promise.all(
    routes.map((route) => get(route, {}, signal)),
  );
  const withRole = (flows, role) => flows.map((flow) => ({ ...flow, role, kind: kindOf(flow) }));
  return { flows: [...withRole(sources, "source"), ...withRole(chains, "chain"), ...withRole(sinks, "sink")], topics };
}

function adviceOn(flows) {
  if (!flows.length) {
    const text =
      "Nothing runs yet. Build a chain, or replay a network below. A live feed is added with `POST /sources`.";
    return notice(text, link("Open the API", "../docs", { class: "button" }));
  }
  const lacksWorker = flows.some((flow) => flow.status === "running") && flows.every((flow) => !flow.worker);
  return lacksWorker ? notice("No stream worker holds these. If that lasts, start `groundstate worker`.") : null;
}

function kindOf(flow) {
  if (Array.isArray(flow.steps)) return flow.steps.map((step) => step.filter).join(" → ");
  return flow.type ?? "webhook";
}

const rateText = ({ rate }) => `${rate >= 1000 ? grouped(Math.round(rate)) : significant(rate)}/s`;

function lastTrouble(flow) {
  const rejects = flow.rejects > 0 ? `${counted(flow.rejects, "reject")}. ` : "";
  const error = flow.error ? `${timeText(flow.error_time)}: ${flow.error}` : "";
  return rejects + error;
}

function describeFlow(flow) {
  return [
    h("b", { title: flow.id }, flow.id),
    h("small", { title: flow.kind }, flow.kind),
    h("span", {}, flowBadge(flow), ` ${rateText(flow)}`, flow.lag !== undefined && `, lag ${flow.lag}`),
  ];
}

function describeTopic(name, topics) {
  const topic = topics.find((candidate) => candidate.name === name);
  const contents = topic && h("small", {}, `${topic.kind}, ${counted(topic.last_offset, "message")}`);
  return [h("b", { title: name }, name), contents];
}
