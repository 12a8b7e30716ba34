// Says why a view has no event to show.

import { formatPeriod } from "../../core/time.js";
import { link } from "../../widgets/controls.js";
import { noChange } from "../../widgets/data-states.js";
import { notice } from "../../widgets/notices.js";

/** `text` says what there is none of. It counts as no change only if all has been analysed. */
export function noEventsNotice(page, analysis, text, ...actions) {
  const { start, end, interval } = page.network;
  if (analysis.gaps.length || analysis.addedEpochs)
    return notice(`${text} Any that an analysis finds will appear here.`, ...actions);
  const analysed = `All epochs of ${formatPeriod(start, end, interval)} have been analysed.`;
  return noChange(`${text} ${analysed}`, ...actions, link("See the stations on the map", page.href("map")));
}
