// A station's chart, for a frame in another site.

import { StationChart } from "../../charts/station-chart.js";
import { readModel } from "../../data/models.js";
import { readStation } from "../../data/stations.js";
import { h } from "../../widgets/dom.js";
import { notice } from "../../widgets/notices.js";
import { Slot } from "../../widgets/slot.js";
import { caption } from "./caption.js";

// In pixels
const ROOM_AROUND_PANELS = 170; // for the caption, the controls, the states and the time axis
const ROOM_FOR_A_TITLE = 24;
const LEAST_PANEL_HEIGHT = 50;

/** Shows the chart, or returns a notice of why there is none. */
export async function mountEmbeddedStation(page) {
  const { network, parameters, signal } = page;
  const code = parameters.station;
  if (!code) return notice("The address must name a station, as `&station=CODE`.");
  const station = await readStation(network, code, signal);
  if (!station) return notice(`The network ${network.id} has no station ${code}.`);
  if (!station.epochs) return notice(`The station ${code} has no epochs yet.`);

  const roomForPanel = (innerHeight - ROOM_AROUND_PANELS) / station.channels.length - ROOM_FOR_A_TITLE;
  const chart = new StationChart(page, station, { height: Math.max(Math.floor(roomForPanel), LEAST_PANEL_HEIGHT) });
  const trendNote = h("span");
  const trendSlot = new Slot(signal);
  chart.onStates = (runs) => {
    if (!runs?.model || parameters.detrend === "0") return;
    chart.onStates = () => {};
    trendSlot.load("Loading the model", async (task) => {
      const { preprocessing, channels } = await readModel(runs.model, task.signal);
      if (!preprocessing) return;
      chart.removeTrend(preprocessing, channels ?? station.channels);
      trendNote.textContent = " · trend removed";
    });
  };
  const details = [[station.name, station.reference_frame].filter(Boolean).join(" · "), trendNote];
  page.show(caption(page, code, details), h("div", { class: "embedded-chart" }, chart.element, trendSlot.element));
}
