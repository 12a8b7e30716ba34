// Sources, topics, chains and sinks as a graph: from left to right, or on a narrow screen indented like an outline.

import { h, svg } from "../../core/dom.js";

const [WIDTH, HEIGHT, ACROSS, DOWN, INDENT] = [184, 66, 46, 14, 24];
const NARROW = matchMedia("(width < 700px)");

const curve = (from, to) => {
  const [x1, y1, x2, y2] = [from.left + WIDTH, from.top + HEIGHT / 2, to.left, to.top + HEIGHT / 2];
  return `M${x1} ${y1}C${x1 + ACROSS / 2} ${y1} ${x2 - ACROSS / 2} ${y2} ${x2 - 6} ${y2}H${x2}`;
};
const elbow = (from, to) => `M${from.left + INDENT / 2} ${from.top + HEIGHT}V${to.top + HEIGHT / 2}H${to.left}`;

/** A chain that ends in `save` also writes to that network's topic. */
function endsOf(flow) {
  const saved = (flow.steps ?? [])
    .filter(({ filter }) => filter === "save")
    .map(({ inputs }) => `${inputs.network}.positions`);
  // Most feeds have no rejects.
  const written = (flow.topics ?? []).filter((name, at) => at === 0 || !name.endsWith(".rejects") || flow.rejects > 0);
  return { reads: [flow.input ?? []].flat(), writes: [...written, flow.output, ...saved].filter(Boolean) };
}

/** The server refuses cycles, so each node can stand to the right of all that feed it. */
function layOut(nodes, isOutline) {
  const columnOf = (node) => {
    node.column ??= Math.max(-1, ...node.parents.map(columnOf)) + 1;
    return node.column;
  };
  const [free, placed] = [[], []];
  const place = (node, highest) => {
    if (node.row !== undefined || node.parents.some((parent) => parent.row === undefined)) return;
    node.row = Math.max(highest, free[columnOf(node)] ?? 0);
    free[node.column] = node.row + 1;
    placed.push(node);
    for (const child of nodes.filter((one) => one.parents.includes(node))) place(child, node.row);
  };
  for (const root of nodes.filter((node) => !node.parents.length)) place(root, Math.max(0, ...free.filter(Boolean)));
  placed.forEach((node, order) => {
    node.left = node.column * (isOutline ? INDENT : WIDTH + ACROSS);
    node.top = (isOutline ? order : node.row) * (HEIGHT + DOWN);
  });
}

/** `describeFlow` and `describeTopic` give a box's content. */
export function flowGraph(flows, describeFlow, describeTopic) {
  const [nodes, topics] = [[], new Map()];
  const topic = (name) => {
    if (!topics.has(name))
      nodes.push(topics.set(name, { kind: "topic", parents: [], content: describeTopic(name) }).get(name));
    return topics.get(name);
  };
  for (const flow of flows) {
    const { reads, writes } = endsOf(flow);
    const node = { kind: `flow ${flow.status}`, parents: reads.map(topic), content: describeFlow(flow) };
    nodes.push(node);
    for (const name of writes) topic(name).parents.push(node);
  }
  layOut(nodes, NARROW.matches);
  const edge = (from, to) => svg("path", { d: `${(NARROW.matches ? elbow : curve)(from, to)}m-6 -4l6 4l-6 4` });
  const [width, height] = [
    Math.max(...nodes.map(({ left }) => left)) + WIDTH,
    Math.max(...nodes.map(({ top }) => top)) + HEIGHT,
  ];
  const box = ({ kind, left, top, content }) =>
    h(
      "div",
      {
        class: `box ${kind}`,
        style: { left: `${left}px`, top: `${top}px`, width: `${WIDTH}px`, height: `${HEIGHT}px` },
      },
      content,
    );
  const edges = svg(
    "svg",
    { width, height, "aria-hidden": "true" },
    nodes.map((node) => node.parents.map((parent) => edge(parent, node))),
  );
  return h("div", { class: "flow-graph" }, edges, nodes.map(box));
}
