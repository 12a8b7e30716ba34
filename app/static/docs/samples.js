// Asks the server for one of each thing that the examples can name.

const MOST_STATIONS = 15; // that an example analyses
const LONGEST_HIGH_RATE_INTERVAL = 30; // seconds
const SHORTEST_DAILY_INTERVAL = 80_000;

/** Returns what the holder of a token may read. Whatever the server lacks, or will not tell, is undefined. */
export async function readSamples(root, token) {
  async function get(route) {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const response = await fetch(new URL(route, root), { headers });
    return response.ok ? response.json() : {};
  }

  const caller = await get("whoami");
  const mayRead = ["read", "compute", "write", "admin"].includes(caller.role);
  if (!mayRead) return {};

  const { networks = [] } = await get("networks");
  const filled = networks.filter(({ span }) => span).sort((one, other) => other.epochs - one.epochs);
  const daily = filled.find(({ id }) => id === "demo") ?? filled.find(isDaily) ?? filled[0];
  const highRate = filled.find(({ id }) => id === "demo-quake") ?? filled.find(isHighRate) ?? daily;
  const first = async (route, key) => (await get(route))[key]?.[0];
  const requests = {
    daily: withStations(daily, get),
    highRate: withStations(highRate, get),
    job: first("jobs?status=successful&limit=1", "jobs"),
    model: first("models?limit=1", "models"),
    detection: first("collections/events/items?kind=earthquake&limit=1", "features"),
    schedule: first("schedules", "schedules"),
    topic: first("topics", "topics"),
    chain: first("chains", "chains"),
    source: first("sources", "sources"),
    sink: first("sinks", "sinks"),
  };
  const samples = {};
  for (const [name, request] of Object.entries(requests)) samples[name] = await request;
  return samples;
}

const isDaily = ({ interval }) => interval > SHORTEST_DAILY_INTERVAL;
const isHighRate = ({ interval }) => interval <= LONGEST_HIGH_RATE_INTERVAL;

/** Adds to a network some `sampled` stations, and the `time` that the most of them have data around. */
async function withStations(network, get) {
  if (!network) return undefined;
  const { features = [] } = await get(`collections/${network.id}/locations?limit=${MOST_STATIONS}`);
  const stations = features.map(({ geometry, properties }) => ({
    code: properties.station,
    place: geometry?.coordinates.slice(0, 2),
    span: properties.datetime.split("/").map(Date.parse),
  }));
  const length = ({ span: [start, end] }) => end - start;
  stations.sort((one, other) => length(other) - length(one));
  if (!stations.length) return undefined;
  const [start, end] = stations[0].span;
  return { ...network, sampled: stations, time: (start + end) / 2 };
}
