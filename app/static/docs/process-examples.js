// Turns an example for the demo's networks into the same example for the networks of this server.

const DAY = 86_400_000;
// The demo's earthquake. The examples' times keep their distance from it.
const DEMO_TIME = Date.parse("2023-07-29T12:00:00Z");
const MOST_EPOCHS = 1100; // of a station; three years are enough for a daily rate
const DEMO_STATION = /^SIM(\d+)$/;
const DATE = /\d{4}-\d\d-\d\d(T[\d:]+Z)?/g;

/** Returns an example with this server's network, stations, times and place. One for no demo network stays as it is. */
export function forServer(example, { daily, highRate }) {
  const text = JSON.stringify(example);
  const [demoId, network] = text.includes('"demo-quake"') ? ["demo-quake", highRate] : ["demo", daily];
  if (!network || network.id === demoId || !text.includes(`"${demoId}"`)) return example;
  const [longitude, latitude] = network.sampled.find(({ place }) => place)?.place ?? [];

  return JSON.parse(text, (name, value) => {
    if (value?.network === demoId) return selectionOf(value, network);
    if (name === "longitude") return longitude ?? value;
    if (name === "latitude") return latitude ?? value;
    if (name === "points" && longitude !== undefined) return [[longitude, latitude]];
    if (typeof value !== "string") return value;
    const number = DEMO_STATION.exec(value)?.[1];
    if (number) return network.sampled[(number - 1) % network.sampled.length].code;
    return value.replace(DATE, (time) => moved(time, network));
  });
}

/** Selects from the network. Of a large or long one it takes only a part, so that the answer comes soon. */
function selectionOf(selection, network) {
  const isLarge = network.stations > network.sampled.length;
  const stations = selection.stations ?? (isLarge ? network.sampled.map(({ code }) => code) : undefined);
  const halfLength = (MOST_EPOCHS / 2) * (1000 * network.interval || DAY);
  const period = [network.time - halfLength, network.time + halfLength].map((time) => new Date(time).toISOString());
  return {
    ...selection,
    network: network.id,
    stations: stations && [...new Set(stations)],
    datetime: selection.datetime ?? period.join("/"),
  };
}

function moved(text, network) {
  const isDate = !text.includes("T");
  const time = Date.parse(text) + (isDate ? DAY / 2 : 0) + network.time - DEMO_TIME;
  const written = new Date(time).toISOString();
  return isDate ? written.split("T")[0] : written;
}
