// Sorts what a network's overview shows into a few kinds, each with its own mark.

import { counted } from "../../core/formatting.js";
import { BLUE, GREY, INK, ORANGE, VERMILION } from "../../core/palette.js";
import { makeMark } from "../../map/marks.js";

const kind = (text, mark, isEvent = true) => ({ text, mark, isEvent });

const EARTHQUAKE = kind("Earthquake", makeMark("star", 7, VERMILION));
const SLOW = kind("Slow motion", makeMark("circle", 5, BLUE));
const EQUIPMENT = kind("Equipment change", makeMark("square", 5, INK));
const UNEXPLAINED = kind("Unexplained step", makeMark("diamond", 5, ORANGE));
const SITE_EFFECT = kind("Site effect", makeMark("triangle", 3, "none", { stroke: GREY }), false);
const LONE_STEP = kind("Lone step", makeMark("circle", 2.2, `${GREY}aa`), false);

export function kindOf(event) {
  if (event.kind === "lone-step") return LONE_STEP;
  if (event.kind === "site-effect") return SITE_EFFECT;
  if (event.cause === "equipment") return EQUIPMENT;
  if (event.kind === "earthquake" || event.cause === "earthquake") return EARTHQUAKE;
  return event.motion === "slow" ? SLOW : UNEXPLAINED;
}

/** Returns each kind that some events have, with its `count`. */
export function countsByKind(events) {
  const kinds = events.map(kindOf);
  const all = [EARTHQUAKE, SLOW, EQUIPMENT, UNEXPLAINED, SITE_EFFECT, LONE_STEP];
  const counts = all.map((wanted) => ({ ...wanted, count: kinds.filter((own) => own === wanted).length }));
  return counts.filter(({ count }) => count > 0);
}

/** Sums some events up, such as "1 earthquake and 9 slow motions". It is empty if there are none. */
export function summaryOf(events) {
  const counts = countsByKind(events).filter(({ isEvent }) => isEvent);
  return new Intl.ListFormat("en-GB").format(counts.map(({ text, count }) => counted(count, text.toLowerCase())));
}
