// The ESOM's topology, beside the stations in its colours.

import { stringLine } from "../../charts/sparkline.js";
import { h, refill } from "../../core/dom.js";
import { clamp, count } from "../../core/numbers.js";
import { INK } from "../../core/palette.js";
import { formatDuration, iso, timeField } from "../../core/time.js";
import { button, card, hint, labelled, link, row } from "../../core/widgets.js";
import { knownStations } from "../../data/networks.js";
import { mark } from "../../map/marks.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { ClusterTheme } from "../../themes/cluster.js";
import { Playback } from "../../themes/playback.js";
import { openingTime, wantsLive } from "../map/opening.js";
import { LiveBar } from "../map/time-bar.js";
import { EVENT_TABS, tabs } from "../tabs.js";
import { topologyGraph } from "./topology.js";

const OTHER = mark("circle", 2.5, "#c3cad1", { rank: 0 });
const MOST_NAMED = 80;

export async function mount(page) {
  const { network, parameters, signal } = page;
  const [stations, isLive] = await Promise.all([knownStations(network, signal), wantsLive(page)]);
  const opening = isLive ? network.end : await openingTime(page, stations, 60); // a string takes 50 s to fill
  page.remember({ live: isLive && 1, t: !isLive && iso(opening) });
  const [graph, about, frame] = [h("div"), h("div", { class: "stack" }), mapElement("The stations by cluster")];
  const theme = new ClusterTheme(page, isLive, { stopsAtTime: true });
  const hrefOf = (code) => page.href("station", { station: code, live: isLive && 1 });

  const choose = (id) => {
    page.remember({ node: String(id) !== parameters.node && String(id) });
    playback.draw();
  };
  const draw = (time) => {
    const [step, members] = [[...theme.stepAt(time).values()], new Map()];
    for (const { cluster } of step) members.set(cluster, (members.get(cluster) ?? 0) + 1);
    const { nodes, edges } = theme.topology;
    const node = nodes.find(({ id }) => String(id) === parameters.node);
    const own = step.filter(({ cluster }) => cluster === node?.id).slice(0, MOST_NAMED);
    refill(
      graph,
      nodes.length
        ? topologyGraph(theme.topology, members, node?.id, choose)
        : hint(`The first step comes after ${formatDuration(10 * theme.window)} of data.`),
    );
    refill(
      about,
      nodes.length > 0 &&
        hint(
          `${count(nodes.length, "node")} and ${count(edges.length, "edge")}. Rest is in the middle, and stronger motion further out. A larger node has more stations, and a dashed one none. Choose one to see them.`,
        ),
      node && [
        h(
          "h3",
          { class: "string" },
          `Cluster ${node.id}: ${count(members.get(node.id) ?? 0, "station")}`,
          stringLine(node.symbols, INK),
        ),
        h(
          "p",
          { class: "codes" },
          own.map(({ station }) => link(station, hrefOf(station))),
        ),
      ],
    );
    const look = (code) => {
      const found = theme.look(code, time);
      return node && found.own?.cluster !== node.id ? { ...found, mark: OTHER } : found;
    };
    map.show({ look, hrefOf });
    bar.show(time);
  };
  const playback = new Playback(page, theme, draw);
  const bar = isLive
    ? new LiveBar(page)
    : timeField("After the step at", network.interval, (time) => page.change({ t: iso(time), node: null }));
  const step = (sign, title, steps) => {
    const time = clamp(opening + steps * theme.window, network.start, network.end);
    return button(sign, () => page.change({ t: iso(time) }), { title, "aria-label": title });
  };
  const controls = isLive
    ? bar.element
    : row(
        labelled("After the step at (UTC)", bar.element),
        h("span", { class: "joined" }, step("‹", "One step back", -1), step("›", "One step on", 1)),
        button("Live", () => page.change({ live: 1, t: null }), { "aria-pressed": "false" }),
      );
  frame.classList.add("tall");
  page.show(
    h(
      "div",
      { class: "sheet wide" },
      tabs(page, EVENT_TABS),
      controls,
      playback.element,
      h("div", { class: "columns" }, card("The map's nodes", graph, about), card("Their stations", frame)),
    ),
  );
  const map = new StationMap(frame, stations, signal);
  bar.show(opening);
  if (isLive) playback.goLive();
  else playback.goTo(opening);
}
