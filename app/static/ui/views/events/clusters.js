// The view `events/clusters`: the ESOM's topology, beside a map of the stations in its colours.

import { requireRole } from "../../api/sign-in.js";
import { hasRole } from "../../api/token.js";
import { stringSparkline } from "../../charts/sparkline.js";
import { csvFile } from "../../core/files.js";
import { counted } from "../../core/formatting.js";
import { clamp } from "../../core/numbers.js";
import { FAINT } from "../../core/palette.js";
import { formatDuration, iso, SECOND } from "../../core/time.js";
import { readEvents } from "../../data/events.js";
import { knownStations } from "../../data/stations.js";
import { makeMark } from "../../map/marks.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { ClusterTheme, describeDirection } from "../../map/themes/cluster.js";
import { Playback } from "../../map/themes/playback.js";
import { Caption, frameOf } from "../../widgets/caption.js";
import { button, labelled, link, signButton } from "../../widgets/controls.js";
import { noChange, noData, notAnalysed } from "../../widgets/data-states.js";
import { h, refill } from "../../widgets/dom.js";
import { card, hint, row, sideBySide, stack, wideSheet } from "../../widgets/layout.js";
import { timeField } from "../../widgets/time-field.js";
import { goLiveButton, LiveBar } from "../shared/live-bar.js";
import { openingTime, wantsLive } from "../shared/opening.js";
import { eventTabs } from "../shared/tabs.js";
import { REST, topologyGraph } from "./topology.js";

const OTHER_CLUSTER_MARK = makeMark("circle", 2.5, FAINT, { rank: 0 });
const MOST_NAMED_STATIONS = 80;
const SECONDS_AFTER_EARTHQUAKE = 45; // a station stays out of the cluster of rest for 50 s after it moves
const EPOCHS_AFTER_EVENT = 25; // which is then in the middle of a string
const WINDOWS_PER_STRING = 10;
const HOW_TO_READ =
  "Rest is in the middle, and stronger motion further out. " +
  "A larger node has more stations, and a dashed one none. Choose one to see them.";

export async function mountClusters(page) {
  const { network, signal } = page;
  const [stations, isLive] = await Promise.all([knownStations(network, signal), wantsLive(page)]);
  const time = isLive ? network.end : await firstTime(page, stations);
  page.remember({ live: isLive && 1, t: isLive ? null : iso(time) });
  if (isLive || hasRole("compute")) new ClustersView(page, isLive).show(stations, time);
  else page.show(wideSheet(eventTabs(page), needOfToken(page)));
}

/** With no time in the address, it opens soon after the `event` that is passed on, or after the clearest. */
async function firstTime(page, stations) {
  const { network, parameters, signal } = page;
  if (parameters.t) return openingTime(page, stations);
  const query = { network: network.id, limit: 1 };
  const filter = /^\d+$/.test(parameters.event) ? `id = '${parameters.event}'` : "score IS NOT NULL";
  const isOfEarthquake = network.isHighRate && !parameters.event;
  const { items } = isOfEarthquake ? { items: [] } : await readEvents({ ...query, filter, sortby: "-score" }, signal);
  if (!items.length) return openingTime(page, stations, SECONDS_AFTER_EARTHQUAKE);
  const delay = network.isHighRate ? SECONDS_AFTER_EARTHQUAKE * SECOND : EPOCHS_AFTER_EVENT * network.interval;
  return Math.min(items[0].time + delay, network.end);
}

function needOfToken(page) {
  const signIn = () => requireRole("compute").then(page.reload, () => {}); // the user may give the prompt up
  const text = "Stored epochs are clustered when you look at them, which needs a token with the role `compute`.";
  return notAnalysed(text, button("Sign in", signIn), goLiveButton(page, { t: null }));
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
    this.hrefOf = (code) => page.href("station", { station: code, live: isLive && 1, t: page.parameters.t });
  }

  show(stations, time) {
    const { page, playback } = this;
    const mapArea = mapElement("The stations by cluster");
    mapArea.classList.add("tall");
    const cards = sideBySide(card("The map's nodes", this.#graph, this.#explanation), card("Their stations", mapArea));
    const data = [{ label: "CSV", extension: "csv", make: () => this.#membersFile() }];
    this.caption = new Caption(page, { data, figure: () => [cards] });
    this.caption.show({ subject: "Clusters", period: [time, time], frame: frameOf(stations) });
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
    this.caption.show({ period: [time, time] });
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
      refill(this.#graph, this.#noStepNotice(WINDOWS_PER_STRING * windowLength));
      refill(this.#explanation);
      return;
    }
    const memberCounts = new Map();
    for (const { cluster } of members) memberCounts.set(cluster, (memberCounts.get(cluster) ?? 0) + 1);
    const graph = topologyGraph(topology, memberCounts, chosen?.id, (id) => this.#toggleNode(id));
    refill(this.#graph, graph);
    const size = `${counted(topology.nodes.length, "node")} and ${counted(topology.edges.length, "edge")}`;
    const isAtRest = members.length > 0 && members.every(({ cluster }) => cluster === REST);
    const overviewLink = link("See when something happened", this.page.href("overview"));
    const restNotice = isAtRest && noChange("Every station is in the cluster of rest at this time.", overviewLink);
    refill(
      this.#explanation,
      restNotice,
      hint(`${size}. ${HOW_TO_READ}`),
      chosen && this.#describeNode(chosen, members),
    );
  }

  #noStepNotice(needed) {
    const { page } = this;
    const text = `The first clusters come after ${formatDuration(needed)} of data.`;
    if (this.isLive) return notAnalysed(`${text} They will appear here.`);
    const goToEnd = () => page.change({ t: iso(page.network.end) });
    return noData(`${text} There is less than that just before this time.`, button("Go to the last epoch", goToEnd));
  }

  #describeNode(node, members) {
    const codes = members.filter(({ cluster }) => cluster === node.id).map(({ station }) => station);
    const direction = describeDirection(node);
    const title = `Cluster ${node.id}: ${counted(codes.length, "station")}${direction && `, moved ${direction}`}`;
    const links = codes.slice(0, MOST_NAMED_STATIONS).map((code) => link(code, this.hrefOf(code)));
    return [h("h3", { class: "string" }, title, stringSparkline(node.symbols)), h("p", { class: "codes" }, links)];
  }
}
