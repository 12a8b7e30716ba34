// Boxes for a view that has little or nothing to show. Each reason has its own word and its own look.
//
// Each takes a sentence, and the buttons or links that say what to do next.

import { h } from "./dom.js";
import { notice } from "./notices.js";

function stateNotice(name, className) {
  return (text, ...actions) => {
    const element = notice(text, ...actions);
    element.classList.add(className);
    element.firstChild.prepend(h("b", {}, `${name}. `));
    return element;
  };
}

/** There are no epochs, or no items, to look at. */
export const noData = stateNotice("No data", "no-data");

/** There are data, but nothing has looked at them yet. */
export const notAnalysed = stateNotice("Not yet analysed", "not-analysed");

/** They were analysed, and nothing was found. */
export const noChange = stateNotice("No change", "no-change");

/** What is shown is older than the data, or the data have stopped coming. */
export const stale = stateNotice("Out of date", "warning");

/** Only a part is shown. */
export const cutOff = stateNotice("Not all is shown", "warning");
