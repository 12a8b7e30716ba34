// One station.

import { mountLive } from "./live.js";
import { chosenStation } from "./picker.js";
import { mountStored } from "./stored.js";

export async function mount(page) {
  const station = await chosenStation(page, "Choose a station");
  if (station) (page.parameters.live ? mountLive : mountStored)(page, station);
}
