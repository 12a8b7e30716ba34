// The caption of a station's stored series, which follows its chart.

import { Caption, frameOf } from "../../widgets/caption.js";
import { seriesFile } from "./files.js";

/** Returns the period of the epochs that a viewport shows, less its margins. */
export const epochsInView = ({ from, to, interval }) => [Math.min(from + interval / 2, to), to - interval / 2];

/** Says that a series has been thinned, for a caption. */
export const THINNED = "only the extremes of each stretch: zoom in for every epoch";

/** Returns the caption's element. `trend` is the chart's TrendSwitch, and `residuals()` gives any that are drawn. */
export function seriesCaption(page, station, chart, { trend, figure, residuals = () => null }) {
  const { network } = page;
  const make = () => seriesFile(network, chart.view, { ...chart.drawn, residuals: residuals() });
  const caption = new Caption(page, { data: [{ label: "Data", extension: "csv", make }], figure });

  function describe() {
    const { behind, curve, isThinned } = chart.drawn;
    const unitText = network.quantity === "displacement" ? "mm from the first epoch" : network.unit.name;
    caption.show({
      subject: (curve && "Trajectory") || (behind && "Denoised series") || "Series",
      stations: [station.station],
      period: epochsInView(chart.view),
      frame: frameOf([station]),
      units: [unitText, trend?.text, isThinned && THINNED].filter(Boolean).join(", "),
    });
  }

  chart.whenDrawn(describe);
  describe();
  return caption.element;
}
