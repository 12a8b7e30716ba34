// The switch that takes a station's steady motion out of its chart.

import { compute } from "../../core/jobs.js";
import { Slot } from "../../core/slot.js";
import { toggle } from "../../core/widgets.js";

/** By default the rate is out if the model knows it, since plate motion would hide the steps. */
export function trendSwitch(page, station, chart) {
  const slot = new Slot(page.signal);
  let model = null;
  const apply = () => {
    const [wish, known] = [page.parameters.detrend, model?.preprocessing?.trend];
    const isOn = wish ? wish === "1" : Boolean(known);
    control.firstChild.checked = isOn;
    slot.show();
    if (!isOn || known) return chart.removeTrend(isOn ? known : null, model?.channels);
    slot.load("Fitting the trend", async (task) => {
      const { trends, series } = await compute(
        "detrend",
        { series: { network: page.network.id, stations: [station.station] } },
        task,
      );
      chart.removeTrend(trends[0].trend, series[0].channels);
    });
  };
  const control = toggle("Remove the rate", false, (isOn) => {
    page.remember({ detrend: String(Number(isOn)) });
    apply();
  });
  const take = (found) => {
    model = found;
    apply();
  };
  return { control, element: slot.element, take };
}
