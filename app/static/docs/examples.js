// Fills the OpenAPI document's examples with samples of what this server has.

import { forServer } from "./process-examples.js";

const DAY = 86_400_000;
const STREAM_SECONDS = 2;
const EPOCHS_IN_A_QUERY = 10;
const AREA_DEGREES = 0.3; // from its centre to its sides
// These need a period, or else give more than the page can show.
const READS_OF_A_PERIOD = ["{locationId}", "radius", "area", "position", "states", "causes/{station}"];

/** Returns a copy of the document in which each read, and each process, is offered for the samples. */
export function withExamples(described, samples) {
  const copy = structuredClone(described);
  for (const [path, item] of Object.entries(copy.paths)) {
    for (const operation of Object.values(item)) leaveDefaultsToServer(operation);
    if (item.get) offer(item, parametersOfRead(path, samples));
    for (const operation of [item.post, item.put]) {
      for (const body of Object.values(operation?.requestBody?.content ?? {})) {
        if (body.example) body.example = forServer(body.example, samples);
      }
    }
  }
  return copy;
}

/** Moves the defaults of parameters into their descriptions. The viewer would send them, even where they do not apply. */
function leaveDefaultsToServer({ parameters = [] }) {
  for (const parameter of parameters) {
    const value = parameter.schema?.default;
    if (value === undefined) continue;
    delete parameter.schema.default;
    if (value !== null) parameter.description = `${parameter.description ?? ""} The default is \`${value}\`.`;
  }
}

/** Gives a path's GET its own copy of each parameter that has an example. */
function offer(item, examples) {
  const parameters = [...(item.parameters ?? []), ...(item.get.parameters ?? [])];
  item.get.parameters = parameters.map((parameter) => {
    const example = examples[parameter.name];
    return example === undefined ? parameter : { ...parameter, example };
  });
}

function parametersOfRead(path, { daily, job, model, detection, schedule, topic, chain, source, sink }) {
  const [, section] = path.split("/");
  if (path.startsWith("/collections/events/")) return { featureId: detection?.id };
  if (path.startsWith("/collections/earthquakes/")) return {};
  if (section === "collections" || section === "networks") return daily ? parametersOfNetwork(path, daily) : {};
  if (section === "stream") return { topics: [topic?.name ?? "*.positions"], limit: 1, duration: STREAM_SECONDS };
  const ids = { schedules: schedule?.id, chains: chain?.id, sources: source?.id, sinks: sink?.id };
  return {
    processID: path === "/jobs" ? undefined : "segment",
    jobId: job?.jobID,
    modelId: model?.id,
    topic: topic?.name,
    id: ids[section],
  };
}

function parametersOfNetwork(path, network) {
  const { code, place } = network.sampled[0];
  const ofPath = { collectionId: network.id, featureId: `${network.id}:${code}`, locationId: code };
  if (path.startsWith("/networks/")) ofPath.network = network.id;
  if (path.endsWith("{station}")) ofPath.station = code;
  if (!READS_OF_A_PERIOD.some((ending) => path.endsWith(ending))) return ofPath;
  const end = network.time + EPOCHS_IN_A_QUERY * (1000 * network.interval || DAY);
  const datetime = [network.time, end].map((time) => new Date(time).toISOString()).join("/");
  return {
    ...ofPath,
    datetime,
    coords: place && (path.endsWith("area") ? squareAround(place) : `POINT(${place.join(" ")})`),
  };
}

function squareAround([longitude, latitude]) {
  const signs = [
    [-1, -1],
    [1, -1],
    [1, 1],
    [-1, 1],
    [-1, -1],
  ];
  const corners = signs.map(([east, north]) => [longitude + east * AREA_DEGREES, latitude + north * AREA_DEGREES]);
  return `POLYGON((${corners.map((corner) => corner.map((degrees) => degrees.toFixed(2)).join(" ")).join(",")}))`;
}
