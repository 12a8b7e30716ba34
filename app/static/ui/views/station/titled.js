// Lets a caption be the title of its card.

import { h } from "../../widgets/dom.js";

/** The caption's subject is what the eye takes for the title. A screen reader gets a heading to jump to. */
export const titled = (title, caption) =>
  h("div", { class: "titled" }, h("h2", { class: "unseen" }, title), caption.element);
