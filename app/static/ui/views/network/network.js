// The view `network`: how many stations change together over time, among those that the map shows.

import { submit } from "../../api/jobs.js";
import { counted } from "../../core/formatting.js";
import { formatDuration, iso, parseTime, period, SECOND } from "../../core/time.js";
import { knownStations } from "../../data/stations.js";
import { boxOf } from "../../map/boxes.js";
import { mapElement, StationMap } from "../../map/station-map.js";
import { Caption, frameOf } from "../../widgets/caption.js";
import { button, choice, labelled, toggle } from "../../widgets/controls.js";
import { cutOff } from "../../widgets/data-states.js";
import { fill, h } from "../../widgets/dom.js";
import { hint, row, stack } from "../../widgets/layout.js";
import { caveats } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { placesNotice } from "../shared/opening.js";
import { offerToSegment } from "../shared/segmenting.js";
import { changesFromModels, changesFromScan } from "./change-sources.js";
import { CoincidenceChart } from "./coincidence-chart.js";

// What "together" can mean. The first is the default.
const HIGH_RATE_WINDOW_SECONDS = [15, 5, 60];
const LOW_RATE_WINDOW_EPOCHS = [1, 3, 7, 31];

export async function mountNetwork(page) {
  const { network, parameters, signal } = page;
  const stations = await knownStations(network, signal);
  const mapArea = mapElement("The region");
  const side = h("aside", { class: "side" });
  const chartSlot = new Slot(signal);
  const captionHolder = h("div");
  const foot = h("div", { class: "foot charted stack" }, captionHolder, chartSlot.element);
  page.show(h("div", { class: "split" }, mapArea, foot, side));
  const scope = { subject: "Stations that change together", frame: frameOf(stations), units: "counts of stations" };
  const showCaption = (files, span) => {
    const caption = new Caption(page, files);
    caption.show({ ...scope, period: span });
    fill(captionHolder, caption.element);
    return caption;
  };
  showCaption({}, [network.start, network.end]);
  const map = new StationMap(mapArea, stations, signal, { page });
  map.show({ hrefOf: (code) => page.href("station", { station: code }) });

  const windows = windowsInEpochs(network);
  const windowEpochs = windows.find((epochs) => String(epochs) === parameters.within) ?? windows[0];
  const findings = stack();
  let chart = null;
  const shownPeriod = () => (chart ? period(chart.view.from, chart.view.to) : undefined);
  fill(
    side,
    stack(windowChoice(page, windows, windowEpochs), placesNotice(page, stations)),
    findings,
    scanControls(page, map, shownPeriod),
  );

  chartSlot.load(parameters.job ? "Scanning" : "Labelling the stations", async (task) => {
    const source = await loadSource(page, task);
    if (!source) return offerToSegment(page);
    chart = new CoincidenceChart(page, map, stations, source, windowEpochs * network.interval);
    const data = [{ label: "CSV", extension: "csv", make: () => chart.countsFile() }];
    const caption = showCaption({ data, figure: () => [mapArea, chart.selection, chart.figure] }, chart.period);
    chart.view.listen(() => caption.show({ period: chart.period }));
    if (source.result) {
      const summary = hint(`The scan found ${counted(source.events.length, "event")}.`);
      fill(findings, chart.selection, chart.peaks, summary, caveats(source.result));
    } else {
      fill(findings, partialSpanNotice(page, source.span), chart.selection, chart.peaks);
    }
    return chart.element;
  });
}

function loadSource({ network, parameters }, task) {
  if (parameters.job) return changesFromScan(parameters.job, task);
  return changesFromModels(network, parseTime(parameters.t) ?? network.end, task);
}

function windowsInEpochs(network) {
  if (!network.isHighRate) return LOW_RATE_WINDOW_EPOCHS;
  const windows = HIGH_RATE_WINDOW_SECONDS.map((seconds) => Math.ceil((seconds * SECOND) / network.interval));
  return [...new Set(windows)];
}

function windowChoice(page, windows, chosen) {
  const rising = windows.toSorted((one, other) => one - other);
  const options = rising.map((epochs) => [epochs, formatDuration(epochs * page.network.interval)]);
  const control = choice(options, chosen, (within) => page.change({ within, peak: null }));
  return labelled("Together means within", control);
}

/** Offers the spans before and after, if only a part of the network's span was counted. */
function partialSpanNotice(page, [from, to]) {
  const hasEarlier = from > page.network.start;
  const hasLater = to < page.network.end;
  if (!hasEarlier && !hasLater) return null;
  const moveButton = (label, time) => button(label, () => page.change({ t: iso(time), period: null, peak: null }));
  return cutOff(
    "The network is too large to count at once.",
    hasEarlier && moveButton("Earlier", from - 0.7 * (to - from)),
    hasLater && moveButton("Later", to + 0.2 * (to - from)),
  );
}

/** Makes the controls that run `network-changes` on the map's region and the period that `shownPeriod()` returns. */
function scanControls(page, map, shownPeriod) {
  const slot = new Slot(page.signal);
  const saveSwitch = toggle("Store its events", false);

  async function startScan() {
    const bbox = map.stations.length ? boxOf(map.leaflet.getBounds()) : undefined;
    const series = { network: page.network.id, datetime: shownPeriod(), bbox };
    const save = saveSwitch.firstChild.checked;
    const { jobID } = await submit("network-changes", { series, save }, { role: save ? "write" : "compute" });
    page.change({ job: jobID, peak: null });
  }

  const scanButton = button("Scan this region and period", () => slot.act("Starting the scan", startScan));
  const leaveScan = () => page.change({ job: null, peak: null });
  return stack(
    row(scanButton, saveSwitch, page.parameters.job && button("Count changes of state", leaveScan)),
    hint("The scan needs no models. It tells events from chance, and looks for their causes."),
    slot.element,
  );
}
