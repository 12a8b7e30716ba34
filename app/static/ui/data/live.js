// Following a network's epochs and the outputs of its chains, and saying what is missing for that.

import { call, get } from "../core/api.js";
import { h, refill } from "../core/dom.js";
import { path } from "../core/http.js";
import { count } from "../core/numbers.js";
import { notice, Slot, warning } from "../core/slot.js";
import { follow } from "../core/stream.js";
import { succession } from "../core/timing.js";
import { button, link } from "../core/widgets.js";

const PURPOSES = {
  evaluate: "labels this network's new epochs",
  cluster: "clusters this network",
  denoise: "denoises this network",
  "detect-earthquakes": "watches this network for earthquakes",
  "network-changes": "watches this network for changes that stations share",
};

export const positionsOf = (network) => `${network.id}.positions`;

/** One that runs is preferred, and then the plainest. */
function chainFor(filter, network, { chains, topics }) {
  const own = new Set(topics.filter((topic) => topic.network === network.id).map((topic) => topic.name));
  const givesIt = ({ filter: name, inputs }) => name === filter && (inputs?.output ?? "denoised") === "denoised";
  const fitting = chains.filter(
    ({ input, steps }) => [input].flat().every((name) => own.has(name)) && givesIt(steps.at(-1)),
  );
  const rank = (chain) => 100 * (chain.status !== "running") + chain.steps.length;
  return fitting.sort((one, other) => rank(one) - rank(other))[0];
}

export function startChain(filter, network, from = "latest") {
  const name = `${network.id}-${filter}`.slice(-64);
  const json = { id: name, input: positionsOf(network), from, steps: [{ filter }], output: `${network.id}.${filter}` };
  return call("chains", { method: "POST", role: "write", json });
}

function adviceOn(filter, chain, page, start) {
  if (!chain) return notice(`No chain ${PURPOSES[filter]}.`, button(`Start ${filter}`, start));
  const flows = link("Sources and chains", page.href("operations/flows"));
  if (chain.status === "failed") return warning(`The chain ${chain.id} has failed: ${chain.error}`, flows);
  if (chain.status === "paused") return warning(`The chain ${chain.id} is paused.`, flows);
  if (!chain.worker)
    return notice(`The chain ${chain.id} waits for a worker. If none is up, start \`groundstate worker\`.`);
  const untrained = chain.without_model;
  return (
    untrained > 0 && notice(`Labels wait for a model at ${count(untrained, "station")}, which the chain will train.`)
  );
}

/**
 * Gives `receive(data, filter)` the messages of the chains that end in `filters`, and the epochs if `positions`.
 * With `withLast` each chain's latest message comes first. Returns the element with the advice.
 */
export function followNetwork(page, { filters = [], positions, stations, withLast, receive, missed }, signal) {
  const [watching, acting, advice] = [new Slot(signal), new Slot(signal), h("div")];
  const nextStream = succession(signal);
  let followed = "";

  async function look() {
    const lists = filters.length ? await Promise.all([get("chains", {}, signal), get("topics", {}, signal)]) : [];
    const known = Object.assign({}, ...lists);
    const chains = filters.map((filter) => chainFor(filter, page.network, known));
    const start = (filter) => () => acting.act("Starting", () => startChain(filter, page.network).then(look));
    refill(advice, ...filters.map((filter, at) => adviceOn(filter, chains[at], page, start(filter))));

    const outputs = new Map(chains.filter(Boolean).map((chain) => [chain.output, chain.steps.at(-1).filter]));
    const topics = [...outputs.keys(), ...(positions ? [positionsOf(page.network)] : [])];
    if (topics.join() === followed) return;
    const route = (data, topic) => receive(data, outputs.get(topic));
    for (const topic of withLast ? known.topics.filter(({ name }) => outputs.has(name)) : []) {
      const query = { after: Math.max(topic.last_offset, topic.first_offset) - 1, limit: 1 };
      const { messages } = await get(path`topics/${topic.name}/messages`, query, signal);
      if (messages.length) route(messages[0].data, topic.name);
    }
    followed = topics.join();
    const stream = nextStream();
    if (topics.length) follow({ topics, stations, receive: route, missed }, stream);
  }

  watching.keep("Connecting", 4000, look);
  return h("div", {}, advice, acting.element, watching.element);
}
