// The choice of what is held fixed under the velocities: nothing, a plate, or some stations.

import { fixed } from "../../../core/formatting.js";
import { button, choice, commaSeparated, labelled } from "../../../widgets/controls.js";
import { h } from "../../../widgets/dom.js";
import { hint, stack } from "../../../widgets/layout.js";
import { notice, warning } from "../../../widgets/notices.js";

// Those of the ITRF2020 plate motion model
const PLATES = new Map([
  ["AMUR", "Amuria"],
  ["ANTA", "Antarctica"],
  ["ARAB", "Arabia"],
  ["AUST", "Australia"],
  ["CARB", "Caribbean"],
  ["EURA", "Eurasia"],
  ["INDI", "India"],
  ["NAZC", "Nazca"],
  ["NOAM", "North America"],
  ["NUBI", "Nubia"],
  ["PCFC", "Pacific"],
  ["SOAM", "South America"],
  ["SOMA", "Somalia"],
]);
const STATIONS = "stations";
const FEWEST_STABLE = 2;

export class FixedFrame {
  constructor(page, update) {
    this.page = page;
    this.update = update;
    const options = [["", "Nothing: the series' own frame"], [STATIONS, "Stable stations"], ...PLATES];
    this.choice = choice(options, page.parameters.fixed, (name) => this.#set({ fixed: name }));
    const onchange = () => this.#set({ stable: commaSeparated(this.field.value).join() });
    this.field = h("input", { onchange, spellcheck: "false" });
    this.stationsControl = labelled("Stable stations, with commas between them", this.field);
    this.element = stack(labelled("Held fixed", this.choice), this.stationsControl);
    this.#showSettings();
  }

  /** The codes of the stations that are held fixed. */
  get stable() {
    const { fixed: name, stable } = this.page.parameters;
    return name === STATIONS ? commaSeparated(stable ?? "") : [];
  }

  /** The input `frame` of `velocities`, if it is to have one. */
  get input() {
    const name = this.page.parameters.fixed;
    if (PLATES.has(name)) return { plate: name };
    return this.stable.length >= FEWEST_STABLE ? { stable: this.stable } : undefined;
  }

  /** Names the frame of a result. */
  nameOf(result) {
    if (result.pole_fit) return `${result.pole_fit.stations.join(", ")} held fixed`;
    const plate = PLATES.get(this.page.parameters.fixed);
    return plate ? `${plate} held fixed` : (result.reference_frame ?? "not stated");
  }

  /** Makes the button that holds a station fixed, or lets it go. */
  stationButton(code) {
    const { stable } = this;
    const isStable = stable.includes(code);
    const codes = isStable ? stable.filter((other) => other !== code) : [...stable, code];
    const toggleStation = (event) => {
      event.target.disabled = true;
      this.#set({ fixed: STATIONS, stable: codes.join() });
    };
    return button(isStable ? "Let it move" : "Hold it fixed", toggleStation);
  }

  /** Describes the pole of a result, or says what is still needed for one. */
  remarksOn({ pole, pole_fit: fit }) {
    if (this.page.parameters.fixed === STATIONS && !fit) {
      return notice("Nothing is held fixed yet. Type two or more stations, or choose them on the map.");
    }
    if (!pole) return null;
    const [longitude, latitude, rate] = pole;
    const poleText = `The pole is at latitude ${fixed(latitude)}° and longitude ${fixed(longitude)}°, and turns ${fixed(rate, 3)}°/Myr.`;
    return [
      hint(poleText, fit && ` The stable stations still move by ${fixed(1000 * fit.rms)} mm/yr (RMS).`),
      fit?.outliers.length > 0 && warning(`Left out, as moving against the others: ${fit.outliers.join(", ")}.`),
    ];
  }

  #set(changes) {
    this.page.remember(changes);
    this.#showSettings();
    this.update();
  }

  #showSettings() {
    const name = this.page.parameters.fixed;
    this.choice.value = PLATES.has(name) || name === STATIONS ? name : "";
    this.field.value = this.stable.join(", ");
    this.stationsControl.hidden = name !== STATIONS;
  }
}
