// How a detection's magnitude grew, beside the catalogue's.

import { chart, horizontalLine, padded } from "../../charts/chart.js";
import { Viewport } from "../../charts/viewport.js";
import { extent } from "../../core/numbers.js";
import { BLUE, VERMILION } from "../../core/palette.js";
import { instant } from "../../core/time.js";
import { magnitudeText } from "../../data/events.js";

export function magnitudeChart(network, signal) {
  let [columns, listed] = [[[], [], [], []], null];
  const view = new Viewport(0, 1, network.interval);
  const stepped = uPlot.paths.stepped({ align: 1 });
  const edge = { stroke: "transparent", paths: stepped };
  const options = {
    title: "Magnitude over time, ± σ",
    height: 140,
    data: () => columns,
    series: [{ stroke: BLUE, width: 2, paths: stepped, points: { show: true, size: 4, fill: BLUE } }, edge, edge],
    bands: [{ series: [2, 3], fill: `${BLUE}22` }],
    range: () => padded(extent([...columns[2], ...columns[3], listed?.magnitude ?? null]), 0.2),
    draw: (canvas) =>
      listed?.magnitude && horizontalLine(canvas, listed.magnitude, VERMILION, `catalogue ${magnitudeText(listed)}`),
  };
  const { element } = chart(view, options, signal);
  const show = (event) => {
    const shifted = (sign) =>
      event.history.map(({ magnitude, magnitude_sigma: sigma }) => magnitude && magnitude + sign * sigma);
    [columns, listed] = [
      [event.history.map(({ time }) => instant(time)), shifted(0), shifted(1), shifted(-1)],
      event.earthquake,
    ];
    view.bound(event.time, Math.max(instant(event.as_of), ...columns[0]));
  };
  return { element, show };
}
