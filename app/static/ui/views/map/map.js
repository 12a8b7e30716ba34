// The map: a network at a moment, or live.

import { h, refill } from "../../core/dom.js";
import { Slot } from "../../core/slot.js";
import { formatTime, iso } from "../../core/time.js";
import { choice, labelled, link } from "../../core/widgets.js";
import { eventTitle } from "../../data/events.js";
import { forgetStations, knownStations } from "../../data/networks.js";
import { swatch } from "../../map/marks.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { ClusterTheme } from "../../themes/cluster.js";
import { Playback } from "../../themes/playback.js";
import { RangeTheme } from "../../themes/range.js";
import { StatusTheme } from "../../themes/status.js";
import { offerToSegment } from "../segmenting.js";
import { ArrowOverlay } from "./arrow-overlay.js";
import { openingTime, placesNotice, wantsLive } from "./opening.js";
import { QuakeOverlay } from "./quake-overlay.js";
import { LiveBar, TimeBar } from "./time-bar.js";

const THEMES = new Map([
  ["status", StatusTheme],
  ["cluster", ClusterTheme],
  ["range", RangeTheme],
]);
const MOST_LISTED = 25;

function listing(looks, hrefOf) {
  const notable = looks.filter((one) => one.weight > 0).sort((one, other) => other.weight - one.weight);
  const item = ({ code, mark, text }) =>
    h(
      "li",
      {},
      swatch({ ...mark, radius: Math.min(mark.radius, 7) }),
      link(code, hrefOf(code), { "data-key": code }),
      h("span", {}, text()),
    );
  return (
    notable.length > 0 && [
      h("h2", {}, "Stations that stand out"),
      h("ul", { class: "legend notable" }, notable.slice(0, MOST_LISTED).map(item)),
    ]
  );
}

export async function mount(page) {
  const { network, signal } = page;
  let stations = await knownStations(network, signal);
  const isLive = await wantsLive(page);
  const opening = isLive ? network.end : await openingTime(page, stations);
  const shown = THEMES.has(page.parameters.show) ? page.parameters.show : network.isFast ? "range" : "status";
  page.remember({ show: shown, live: isLive && 1 });

  const [element, side, foot] = [
    mapElement("The stations"),
    h("aside", { class: "side" }),
    h("div", { class: "foot" }),
  ];
  page.show(h("div", { class: "split" }, element, foot, side));
  const map = new StationMap(element, stations, signal, { page });
  const theme = new (THEMES.get(shown))(page, isLive);
  const [key, list, jumps] = [h("div"), h("div"), h("div")];
  const hrefOf = (code) => page.href("station", { station: code, live: isLive && network.isFast && 1 });

  const draw = (time) => {
    const looks = new Map(stations.map(({ station: code }) => [code, Object.assign(theme.look(code, time), { code })]));
    map.show({ look: (code) => looks.get(code), hrefOf, quakes: quakes.at(time) });
    refill(key, theme.legend([...looks.values()]));
    refill(list, listing([...looks.values()], hrefOf));
    bar.show(time);
    if (!isLive) page.remember({ t: iso(time) });
  };
  const playback = new Playback(page, theme, draw, () => theme.hasModels === false && offerToSegment(page));
  const arrows = new ArrowOverlay(page, map, isLive, () => ({ time: playback.time, events: quakes.events }));
  const bar = isLive ? new LiveBar(page) : new TimeBar(page, playback, () => arrows.update());
  const jump = (time) =>
    bar.jump(network.start + Math.round((time - network.start) / network.interval) * network.interval);
  const changed = () => {
    if (isLive || playback.holds(playback.time)) playback.draw();
    if (!bar.isPlaying) arrows.update();
    if (isLive || !quakes.events.length) return;
    bar.markEvents(quakes.events);
    const options = quakes.events.map((event) => [
      event.time,
      `${formatTime(event.time, network.interval)} ${eventTitle(event)}`,
    ]);
    refill(
      jumps,
      labelled(
        "Go to an event",
        choice([["", "Choose…"], ...options], "", (time) => time && jump(Number(time))),
      ),
    );
  };
  const quakes = new QuakeOverlay(page, map.map, { isLive, changed, jump });

  const newcomers = new Slot(signal);
  if (isLive) {
    playback.goLive();
    newcomers.keep("Loading", 3000, async () => {
      const known = new Set(stations.map((station) => station.station));
      if ([...playback.codes].every((code) => known.has(code))) return;
      forgetStations();
      stations = await knownStations(network, signal);
      map.setStations(stations);
      playback.draw();
    });
  } else {
    playback.goTo(opening);
    bar.show(opening);
  }

  const themes = [...THEMES].map(([name, { title }]) => [name, title]);
  foot.append(bar.element);
  side.append(
    h(
      "div",
      { class: "stack" },
      labelled(
        "Stations by",
        choice(themes, shown, (show) => page.change({ show })),
      ),
      theme.controls,
      playback.element,
      key,
      placesNotice(page, stations),
      newcomers.element,
    ),
    h("div", { class: "stack" }, arrows.element, quakes.element, quakes.legend(), jumps),
    list,
  );
}
