// Works out the smooth motion that the server takes out of a series: its rate, its seasons and its bends.
//
// A bend is a decay or a change of rate.

import { instant, SECOND, YEAR } from "../core/time.js";

/**
 * Returns the function `(channel, time)` that gives the smooth motion, less its offset. The channel is an index.
 * `trend` and `bends` are those of a model's `preprocessing`.
 */
export function smoothMotion({ trend, bends = [] }) {
  const referenceTime = instant(trend.reference_time);
  const shapes = bends.map(shapeOf);
  return (channel, time) => {
    const years = (time - referenceTime) / YEAR;
    let motion = trend.rate[channel] * years + seasonalMotion(trend, channel, years);
    bends.forEach(({ size }, bend) => {
      // The size is null if the channel has not seen the bend.
      motion += (size[channel] ?? 0) * shapes[bend](time);
    });
    return motion;
  };
}

function seasonalMotion({ seasons }, channel, years) {
  let motion = 0;
  // The rows are the cosine and the sine of the annual cycle, then those of the semi-annual one.
  for (let row = 0; row < seasons.length; row += 2) {
    const angle = 2 * Math.PI * (row / 2 + 1) * years;
    motion += seasons[row][channel] * Math.cos(angle) + seasons[row + 1][channel] * Math.sin(angle);
  }
  return motion;
}

/** Returns the function of time that a bend follows, for a size of one. */
function shapeOf({ kind, time: timeText, relaxation }) {
  const start = instant(timeText);
  const elapsed = (time) => Math.max(time - start, 0);
  switch (kind) {
    case "log":
      return (time) => Math.log1p(elapsed(time) / (relaxation * SECOND));
    case "exp":
      return (time) => -Math.expm1(-elapsed(time) / (relaxation * SECOND));
    case "rate":
      return (time) => elapsed(time) / YEAR;
    default: // "earlier-rate", where the trend's own rate is the later one
      return (time) => Math.max(start - time, 0) / YEAR;
  }
}

/** Returns {trend, bends} with nothing in them but the rate. */
export const rateAlone = ({ trend }) => ({ trend: { ...trend, seasons: [] }, bends: [] });
