// The view `operations/sinks`: where each sink sends to, how far behind it is, and its last deliveries.

import { get } from "../../api/requests.js";
import { counted, grouped } from "../../core/formatting.js";
import { SECOND } from "../../core/time.js";
import { link } from "../../widgets/controls.js";
import { noData } from "../../widgets/data-states.js";
import { h } from "../../widgets/dom.js";
import { badge, card, facts, stack, wideSheet } from "../../widgets/layout.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { table } from "../../widgets/table.js";
import { operationTabs } from "../shared/tabs.js";
import { flowBadge, flowButtons } from "./flow-actions.js";
import { actions, changeButtons, ListCaption, note, redraw, secondsText, timeText } from "./listing.js";
import { webhookCard } from "./webhook-form.js";

const SINKS_POLL = 2 * SECOND;
const DELIVERIES_OF_EACH = 5; // while several sinks are shown
const HEADINGS = ["Time (UTC)", "Outcome", "Message", "Notice", "#Tries", "#Latency", "Error"];
const COLUMNS = ["sink", "time", "outcome", "topic", "offset", "notice", "tries", "latency", "error"];
const OUTCOMES = { delivered: ["delivered", "good"], failed: ["failed", "bad"], given_up: ["given up", "bad"] };
const UNSENT_COUNTS = {
  given_up: "given up",
  stale: "too old to send",
  superseded: "overtaken by a later one",
  missed: "expired unread",
};

export async function mountSinks(page) {
  const { parameters, signal } = page;
  const { topics } = await get("topics", {}, signal);
  const list = stack();
  const polling = new Slot(signal);
  const acting = new Slot(signal);
  const caption = new ListCaption(page, "Last deliveries", COLUMNS, () => [list]);
  const changeButton = changeButtons(acting, update);

  function sinkCard(sink, isAlone) {
    const { id, deliveries } = sink;
    const shown = isAlone ? deliveries : deliveries.slice(0, DELIVERIES_OF_EACH);
    const moreLink = link(`Show the last ${deliveries.length}`, page.href("operations/sinks", { sink: id }));
    const buttons = actions(flowButtons({ ...sink, role: "sink" }, changeButton));
    return card(
      null,
      h("div", { class: "heading" }, h("h2", {}, `${id} `, flowBadge(sink)), buttons),
      sinkFacts(sink),
      shown.length
        ? h("div", { class: "deliveries" }, table(HEADINGS, shown, deliveryCells))
        : nothingSentNotice(page, sink),
      shown.length < deliveries.length && h("p", {}, moreLink),
    );
  }

  async function update() {
    const { sinks } = await get("sinks", {}, signal);
    const chosen = sinks.filter(({ id }) => id === parameters.sink);
    const shown = chosen.length ? chosen : sinks;
    caption.show(shown.flatMap(({ id, deliveries }) => deliveries.map((delivery) => ({ sink: id, ...delivery }))));
    redraw(
      list,
      shown.length < sinks.length &&
        h("p", { class: "not-in-figure" }, link("All sinks", page.href("operations/sinks"))),
      shown.map((sink) => sinkCard(sink, shown.length === 1)),
      !sinks.length && notice("There is no sink, so no alert leaves this server. Add a webhook below."),
    );
  }

  const adding = webhookCard(page, topics, update);
  page.show(wideSheet(operationTabs(page), polling.element, acting.element, caption.element, list, adding));
  polling.poll("Loading the sinks", SINKS_POLL, update);
}

function sinkFacts(sink) {
  const unsent = Object.entries(UNSENT_COUNTS).filter(([name]) => sink[name] > 0);
  return facts(
    ["Sends", `${[sink.input].flat().join(", ")} as ${sink.format ?? "json"}`],
    ["To", `${sink.type}: ${destinationOf(sink)}`],
    ["Lag", `${counted(sink.lag, "message")} waiting`],
    ["In all", `${grouped(sink.delivered)} delivered, ${counted(sink.failures, "failure")}`],
    ["Not sent", unsent.map(([name, words]) => `${grouped(sink[name])} ${words}`).join(", ")],
    ["Last trouble", sink.error && note(`${timeText(sink.error_time)}: ${sink.error}`)],
  );
}

/** Names a sink's receiver. An admin is given a webhook's login and path, but they must not get into a figure. */
function destinationOf({ url, servers, topic, subject }) {
  if (!url) return `${topic ?? subject} at ${[servers].flat().join(", ")}`;
  return url.replace(/^(\w+:\/\/)(?:[^/?#]*@)?([^/?#]*).*$/s, "$1$2");
}

function nothingSentNotice(page, sink) {
  const text = sink.delivered > 0 ? "Its earlier deliveries were not recorded." : "It has tried to send nothing yet.";
  return noData(text, link("See what writes to its topics", page.href("operations/flows")));
}

const deliveryCells = (delivery) => [
  timeText(delivery.time),
  badge(...OUTCOMES[delivery.outcome]),
  `${delivery.offset} of ${delivery.topic}`,
  delivery.notice,
  delivery.tries,
  secondsText(delivery.latency),
  note(delivery.error),
];
