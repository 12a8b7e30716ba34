// The switch that takes a station's rate, seasons and decays out of its chart, so that its changes stand out.

import { compute } from "../../api/jobs.js";
import { toggle } from "../../widgets/controls.js";
import { Slot } from "../../widgets/slot.js";

/**
 * Returns the `control`, the `element` that shows a fit's progress, and `setModel(model)` for the station's model or
 * null. By default the trend is removed if the model knows it, since plate motion would hide the steps.
 */
export function trendSwitch(page, station, chart) {
  const slot = new Slot(page.signal);
  let model = null;

  async function fitTrend(task) {
    const inputs = { series: { network: page.network.id, stations: [station.station] } };
    const { trends, series } = await compute("detrend", inputs, task);
    chart.removeTrend({ trend: trends[0].trend }, series[0].channels);
  }

  function apply() {
    const asked = page.parameters.detrend;
    const preprocessing = model?.preprocessing;
    const isOn = asked ? asked === "1" : Boolean(preprocessing);
    control.firstChild.checked = isOn;
    slot.show();
    if (!isOn) chart.removeTrend(null);
    else if (preprocessing) chart.removeTrend(preprocessing, model.channels ?? station.channels);
    else slot.load("Fitting the trend", fitTrend);
  }

  function setModel(newModel) {
    model = newModel;
    apply();
  }

  const control = toggle("Remove the trend", false, (isOn) => {
    page.remember({ detrend: isOn ? "1" : "0" });
    apply();
  });
  return { control, element: slot.element, setModel };
}
