// Finds the chain that runs a filter on a network, starts one, and reads what chains are made of.

import { call, get } from "../api/requests.js";
import { inputsSchemaOf, readProcess, readProcesses } from "./processes.js";

const LONGEST_ID = 64;

/** Returns the name of the topic that has a network's new epochs. */
export const positionsOf = (network) => `${network.id}.positions`;

/** Returns the chain on this network that ends in the filter, if any. One that runs is preferred, then the shortest. */
export function chainFor(filter, network, chains, topics) {
  const ownTopics = new Set(topics.filter((topic) => topic.network === network.id).map((topic) => topic.name));
  const readsNetwork = (chain) => [chain.input].flat().every((name) => ownTopics.has(name));
  const fitting = chains.filter((chain) => readsNetwork(chain) && endsIn(chain, filter));
  const isStopped = (chain) => Number(chain.status !== "running");
  fitting.sort((one, other) => isStopped(one) - isStopped(other) || one.steps.length - other.steps.length);
  return fitting[0];
}

function endsIn(chain, filter) {
  const lastStep = chain.steps.at(-1);
  // `denoise` can be told to give something other than the denoised series.
  const hasUsualOutput = (lastStep.inputs?.output ?? "denoised") === "denoised";
  return lastStep.filter === filter && hasUsualOutput;
}

/** Creates a chain of one filter, with its default inputs, on a network's new epochs. */
export function startChain(filter, network, from = "latest") {
  const chain = {
    id: `${network.id}-${filter}`.slice(-LONGEST_ID),
    input: positionsOf(network),
    from,
    steps: [{ filter }],
    output: `${network.id}.${filter}`,
  };
  return call("chains", { method: "POST", role: "write", json: chain });
}

/** Returns what defines a chain, without its status. */
export const definitionOf = ({ id, input, from, steps, output }) => ({ id, input, from, steps, output });

/** Reads the filters that can be steps, by id. Any workflow among these steps is described too, but for its kinds. */
export async function readFilters(steps, signal) {
  const answer = await get("filters", {}, signal);
  const filters = new Map(answer.filters.map((filter) => [filter.id, filter]));
  const otherIds = steps.map((step) => step.filter).filter((id) => !filters.has(id));
  if (!otherIds.length) return filters;
  const workflows = (await readProcesses(signal)).filter(({ id }) => otherIds.includes(id));
  for (const workflow of workflows) {
    const { properties } = inputsSchemaOf(await readProcess(workflow.id, signal));
    filters.set(workflow.id, { ...workflow, parameters: properties });
  }
  return filters;
}
