// The list of the events in the timeline's period.

import { counted } from "../../core/formatting.js";
import { formatTime } from "../../core/time.js";
import { describeEvent } from "../../data/event-text.js";
import { swatch } from "../../map/legend.js";
import { button, choice, toggle } from "../../widgets/controls.js";
import { h, refill } from "../../widgets/dom.js";
import { hint, stack } from "../../widgets/layout.js";
import { eventBadges } from "../events/description.js";
import { kindOf } from "./kinds.js";

const PORTION = 100;
const ORDERS = [
  ["strength", "Clearest first"],
  ["size", "Largest first"],
  ["time", "Newest first"],
];

const bySize = (one, other) => (other.size ?? 0) - (one.size ?? 0);
export const byTime = (one, other) => other.time - one.time;
// One wild station can make an event large, but not clear. A detection has no score, and is the clearest of all.
const strengthOf = (event) => (event.kind === "earthquake" ? Number.MAX_VALUE : (event.score ?? -Number.MAX_VALUE));
export const byStrength = (one, other) => strengthOf(other) - strengthOf(one) || bySize(one, other);
const COMPARISONS = { strength: byStrength, size: bySize, time: byTime };

/** The parameter `order` sorts it, and `minor` adds the lone steps and the site effects. */
export class EventList {
  #list = stack();
  #content = { events: [], findings: [], chosen: null };
  #limit = PORTION;

  constructor(page, isLive, onChoose) {
    const { parameters } = page;
    this.page = page;
    this.onChoose = onChoose;
    this.order = ORDERS.find(([name]) => name === parameters.order)?.[0] ?? (isLive ? "time" : "strength");
    const setOrder = (order) => {
      this.order = order;
      page.remember({ order });
      this.show();
    };
    this.minorSwitch = toggle("Lone steps and site effects too", Boolean(parameters.minor), (isOn) => {
      page.remember({ minor: isOn && 1 });
      this.show();
    });
    const orderChoice = choice(ORDERS, this.order, setOrder, { "aria-label": "Order of the events" });
    this.element = h("section", { class: "card", "aria-label": "Events" }, orderChoice, this.#list, this.minorSwitch);
  }

  /** The events that it lists, in their order. */
  get listed() {
    const { events, findings } = this.#content;
    const listed = this.page.parameters.minor ? [...events, ...findings] : events;
    return listed.toSorted(COMPARISONS[this.order]);
  }

  show(changes) {
    Object.assign(this.#content, changes);
    const { listed } = this;
    this.minorSwitch.hidden = !this.#content.findings.length;
    const items = listed.slice(0, this.#limit).map((event) => this.#item(event));
    const unlisted = listed.length - items.length;
    const showMore = () => {
      this.#limit += PORTION;
      this.show();
    };
    const list = this.#list.querySelector("ul") ?? h("ul", { class: "choices" });
    if (!items.length) {
      refill(this.#list, hint("No event lies in the timeline's period."));
      return;
    }
    // The list itself stays, and so keeps how far it is scrolled.
    refill(list, items, unlisted > 0 && h("li", {}, button(`Show more of ${counted(listed.length, "row")}`, showMore)));
    if (!list.parentNode) this.#list.replaceChildren(list);
  }

  #item(event) {
    const { interval, unit } = this.page.network;
    const { title, cause } = describeEvent(event);
    const size = event.size && `${unit.format(event.size, null, 0)} ${unit.name}`;
    const label = [
      swatch(kindOf(event).mark),
      h("span", {}, h("b", {}, formatTime(event.time, interval)), " ", eventBadges(event)),
      h("span", { class: "size" }, size),
      h("small", {}, title, h("br"), cause),
    ];
    const attributes = { "aria-pressed": String(event.key === this.#content.chosen?.key), "data-key": event.key };
    const chooseButton = button(label, () => this.onChoose(event.key), attributes);
    return h("li", {}, chooseButton);
  }
}
