// Asks before something is deleted, or otherwise lost for good.

import { button } from "./controls.js";
import { h } from "./dom.js";
import { dialog, row } from "./layout.js";

/**
 * Resolves to whether the user agreed. `question` names the thing, such as "Delete the chain modes?".
 * `losses` says, an item for each, what will go. `action` is the word on the button.
 */
export function confirmed(question, losses, action = "Delete") {
  return new Promise((resolve) => {
    const items = losses.filter(Boolean).map((loss) => h("li", {}, loss));
    const agree = button(action, () => element.close("agreed"), { class: "danger" });
    const cancel = button("Cancel", () => element.close(), { autofocus: true });
    const list = [h("p", {}, "This will go, and cannot be brought back:"), h("ul", { class: "losses" }, items)];
    const element = dialog(question, list, row(agree, cancel));
    element.addEventListener("close", () => resolve(element.returnValue === "agreed"));
  });
}
