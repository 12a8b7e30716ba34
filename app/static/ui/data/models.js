// Reads stations' stored models.

import { path } from "../api/http.js";
import { get } from "../api/requests.js";

export const readModel = (id, signal) => get(path`models/${id}`, {}, signal);

/** Reads a station's active model. Returns null if it has none. */
export async function readActiveModel(network, code, signal) {
  const { models } = await get("models", { network: network.id, station: code, active: "true" }, signal);
  return models.length ? readModel(models[0].id, signal) : null;
}
