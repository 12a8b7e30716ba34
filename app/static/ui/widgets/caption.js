// The line that says what a view shows, with the buttons that download it.

import { fileName, saveFile, timeInName } from "../core/files.js";
import { formatPeriod, SECOND } from "../core/time.js";
import { button } from "./controls.js";
import { h, refill } from "./dom.js";
import { figureFile } from "./figure.js";
import { Slot } from "./slot.js";

/**
 * Names a view's network, period, frame and units. The same words are the title of its figure, and name its files.
 *
 * `data` lists the files of data, each as {label, extension, make}, where `make(task)` returns a Blob.
 * `figure()` returns the elements that the figure is a picture of. A view with nothing to download gives neither.
 */
export class Caption {
  #text = h("p");
  #scope = {};
  #slot;

  constructor(page, { data = [], figure } = {}) {
    this.page = page;
    this.#slot = new Slot(page.signal);
    const files = [...data];
    if (figure) files.push({ label: "Figure", extension: "png", make: () => figureFile(figure(), this.title) });
    const buttons = files.map((file) =>
      button(file.label, () => this.#download(file), { "aria-label": `Download ${file.label}` }),
    );
    const downloads = buttons.length > 0 && h("div", { class: "downloads" }, h("span", {}, "Download"), buttons);
    this.element = h("div", { class: "view-caption not-in-figure" }, this.#text, downloads, this.#slot.element);
  }

  /**
   * Changes some of what it says. `subject` is what is shown, such as "Velocities". `stations` are codes, for a view of
   * a few. `period` is [from, to], and the two are equal for an instant. `frame` and `units` are text.
   * `network` is the page's, unless it is given; null is for a view of the whole server.
   */
  show(changes) {
    Object.assign(this.#scope, changes);
    const [subject, ...others] = this.#parts();
    refill(
      this.#text,
      h("b", {}, subject),
      others.map((part) => [" · ", h("span", {}, part)]),
    );
  }

  get title() {
    return this.#parts().join(" · ");
  }

  get #network() {
    return this.#scope.network === undefined ? this.page.network : this.#scope.network;
  }

  #parts() {
    const { subject, stations, period, frame, units } = this.#scope;
    const network = this.#network;
    const parts = [
      subject,
      stations?.join(", "),
      network && `network ${network.id}${network.simulated ? " (simulated)" : ""}`,
      period && `${formatPeriod(...period, network?.interval)} UTC`,
      frame && `frame: ${frame}`,
      units,
    ];
    return parts.filter(Boolean);
  }

  #name(extension) {
    const { subject, stations, period = [] } = this.#scope;
    const interval = this.#network?.interval ?? SECOND;
    const times = new Set(period?.map((time) => timeInName(time, interval)));
    return fileName([this.#network?.id, stations?.join("+"), subject?.toLowerCase(), ...times], extension);
  }

  #download({ extension, make }) {
    const name = this.#name(extension);
    this.#slot.act("Making the file", async (task) => saveFile(await make(task), name));
  }
}

/** Names the reference frame that some stations are in, for a caption. */
export function frameOf(stations) {
  const frames = new Set(stations.map((station) => station.reference_frame ?? "not stated"));
  if (frames.size > 1) return `mixed (${[...frames].sort().join(", ")})`;
  return [...frames][0] ?? "not stated";
}
