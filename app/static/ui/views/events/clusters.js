// The view `events/clusters`: the ESOM's topology, beside a map of the stations in its colours.

import { stringSparkline } from "../../charts/sparkline.js";
import { csvFile } from "../../core/files.js";
import { counted } from "../../core/formatting.js";
import { clamp } from "../../core/numbers.js";
import { FAINT } from "../../core/palette.js";
import { formatDuration, iso } from "../../core/time.js";
import { knownStations } from "../../data/stations.js";
import { makeMark } from "../../map/marks.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { ClusterTheme, describeDirection } from "../../map/themes/cluster.js";
import { Playback } from "../../map/themes/playback.js";
import { Caption } from "../../widgets/caption.js";
import { labelled, link, signButton } from "../../widgets/controls.js";
import { h, refill } from "../../widgets/dom.js";
import { card, hint, row, sideBySide, stack, wideSheet } from "../../widgets/layout.js";
import { timeField } from "../../widgets/time-field.js";
import { goLiveButton, LiveBar } from "../shared/live-bar.js";
import { openingTime, wantsLive } from "../shared/opening.js";
import { eventTabs } from "../shared/tabs.js";
import { topologyGraph } from "./topology.js";

const OTHER_CLUSTER_MARK = makeMark("circle", 2.5, FAINT, { rank: 0 });
const MOST_NAMED_STATIONS = 80;
const SECONDS_AFTER_EARTHQUAKE = 45; // a station stays out of the cluster of rest for 50 s after it moves
const WINDOWS_PER_STRING = 10;
const HOW_TO_READ =
  "Rest is in the middle, and stronger motion further out. " +
  "A larger node has more stations, and a dashed one none. Choose one to see them.";

export async function mountClusters(page) {
  const { network, signal } = page;
  const [stations, isLive] = await Promise.all([knownStations(network, signal), wantsLive(page)]);
  const time = isLive ? network.end : await openingTime(page, stations, SECONDS_AFTER_EARTHQUAKE);
  page.remember({ live: isLive && 1, t: isLive ? null : iso(time) });
  new ClustersView(page, isLive).show(stations, time);
}

class ClustersView {
  #graph = h("div");
  #explanation = stack();
  #members = [];

  constructor(page, isLive) {
    this.page = page;
    this.isLive = isLive;
    this.theme = new ClusterTheme(page, isLive, { stopsAtTime: true });
    this.playback = new Playback(page, this.theme, (time) => this.#draw(time));
    const setTime = (time) => page.change({ t: iso(time), node: null });
    this.clock = isLive ? new LiveBar(page) : timeField("After the step at", page.network.interval, setTime);
    this.hrefOf = (code) => page.href("station", { station: code, live: isLive && 1 });
  }

  show(stations, time) {
    const { page, playback } = this;
    const mapArea = mapElement("The stations by cluster");
    mapArea.classList.add("tall");
    const cards = sideBySide(card("The map's nodes", this.#graph, this.#explanation), card("Their stations", mapArea));
    const data = [{ label: "CSV", extension: "csv", make: () => this.#membersFile() }];
    this.caption = new Caption(page, { data, figure: () => [cards] });
    page.show(
      wideSheet(
        eventTabs(page),
        this.isLive ? this.clock.element : this.#stepControls(time),
        playback.element,
        this.caption.element,
        cards,
      ),
    );
    this.map = new StationMap(mapArea, stations, page.signal);
    this.clock.show(time);
    if (this.isLive) playback.goLive();
    else playback.goTo(time);
  }

  #stepControls(time) {
    const { page } = this;
    const stepBy = (steps) => {
      const nextTime = clamp(time + steps * this.theme.windowLength, page.network.start, page.network.end);
      page.change({ t: iso(nextTime) });
    };
    const back = signButton("‹", "One step back", () => stepBy(-1));
    const forward = signButton("›", "One step on", () => stepBy(1));
    return row(
      labelled("After the step at (UTC)", this.clock.element),
      h("span", { class: "joined" }, back, forward),
      goLiveButton(page, { t: null }),
    );
  }

  /** Chooses a node, or no node if it was chosen already. */
  #toggleNode(id) {
    const wasChosen = String(id) === this.page.parameters.node;
    this.page.remember({ node: wasChosen ? null : String(id) });
    this.playback.redraw();
  }

  #draw(time) {
    const { theme } = this;
    const members = [...theme.membersAt(time).values()];
    this.#members = members;
    this.caption.show({ subject: "Clusters", period: [time, time] });
    const chosen = theme.topology.nodes.find(({ id }) => String(id) === this.page.parameters.node);
    this.#drawTopology(members, chosen);
    const lookOf = (code) => {
      const look = theme.lookOf(code, time);
      const isOfOtherCluster = chosen && look.member?.cluster !== chosen.id;
      return isOfOtherCluster ? { ...look, mark: OTHER_CLUSTER_MARK } : look;
    };
    this.map.show({ lookOf, hrefOf: this.hrefOf });
    this.clock.show(time);
  }

  #membersFile() {
    const rows = this.#members.map(({ station, cluster }) => [station, cluster]);
    return csvFile(["station", "cluster"], rows);
  }

  #drawTopology(members, chosen) {
    const { topology, windowLength } = this.theme;
    if (!topology.nodes.length) {
      refill(
        this.#graph,
        hint(`The first step comes after ${formatDuration(WINDOWS_PER_STRING * windowLength)} of data.`),
      );
      refill(this.#explanation);
      return;
    }
    const memberCounts = new Map();
    for (const { cluster } of members) memberCounts.set(cluster, (memberCounts.get(cluster) ?? 0) + 1);
    const graph = topologyGraph(topology, memberCounts, chosen?.id, (id) => this.#toggleNode(id));
    refill(this.#graph, graph);
    const size = `${counted(topology.nodes.length, "node")} and ${counted(topology.edges.length, "edge")}`;
    refill(this.#explanation, hint(`${size}. ${HOW_TO_READ}`), chosen && this.#describeNode(chosen, members));
  }

  #describeNode(node, members) {
    const codes = members.filter(({ cluster }) => cluster === node.id).map(({ station }) => station);
    const direction = describeDirection(node);
    const title = `Cluster ${node.id}: ${counted(codes.length, "station")}${direction && `, moved ${direction}`}`;
    const links = codes.slice(0, MOST_NAMED_STATIONS).map((code) => link(code, this.hrefOf(code)));
    return [h("h3", { class: "string" }, title, stringSparkline(node.symbols)), h("p", { class: "codes" }, links)];
  }
}
