// Draws sources, topics, chains and sinks as a graph: from left to right, or on a narrow screen indented as an outline.

import { h, svg } from "../../widgets/dom.js";

// Pixels
const BOX_WIDTH = 184;
const BOX_HEIGHT = 66;
const COLUMN_GAP = 46;
const ROW_GAP = 14;
const INDENT = 24;

const NARROW_SCREEN = matchMedia("(width < 700px)");
const ARROW_HEAD = "m-6 -4l6 4l-6 4";

/** Makes the graph. `describeFlow(flow)` and `describeTopic(name)` return the content of a box. */
export function flowGraph(flows, describeFlow, describeTopic) {
  const nodes = nodesOf(flows, describeFlow, describeTopic);
  const isOutline = NARROW_SCREEN.matches;
  placeInGrid(nodes).forEach((node, order) => {
    node.left = node.column * (isOutline ? INDENT : BOX_WIDTH + COLUMN_GAP);
    node.top = (isOutline ? order : node.row) * (BOX_HEIGHT + ROW_GAP);
  });
  const lineOf = isOutline ? elbow : curve;
  const edges = nodes.map((node) =>
    node.parents.map((parent) => svg("path", { d: lineOf(parent, node) + ARROW_HEAD })),
  );
  const width = Math.max(...nodes.map(({ left }) => left)) + BOX_WIDTH;
  const height = Math.max(...nodes.map(({ top }) => top)) + BOX_HEIGHT;
  return h(
    "div",
    { class: "flow-graph" },
    svg("svg", { width, height, "aria-hidden": "true" }, edges),
    nodes.map(boxOfNode),
  );
}

/** Returns a node for each flow and each topic, as {kind, parents, content}. */
function nodesOf(flows, describeFlow, describeTopic) {
  const nodes = [];
  const topicNodes = new Map();

  function topicNode(name) {
    if (!topicNodes.has(name)) {
      const node = { kind: "topic", parents: [], content: describeTopic(name) };
      topicNodes.set(name, node);
      nodes.push(node);
    }
    return topicNodes.get(name);
  }

  for (const flow of flows) {
    const inputs = [flow.input ?? []].flat();
    const node = { kind: `flow ${flow.status}`, parents: inputs.map(topicNode), content: describeFlow(flow) };
    nodes.push(node);
    for (const name of outputsOf(flow)) topicNode(name).parents.push(node);
  }
  return nodes;
}

function outputsOf(flow) {
  // Most feeds have no rejects, and then that topic is left out.
  const isWorthShowing = (name, index) => index === 0 || !name.endsWith(".rejects") || flow.rejects > 0;
  const outputs = (flow.topics ?? []).filter(isWorthShowing);
  if (flow.output) outputs.push(flow.output);
  for (const step of flow.role === "chain" ? flow.steps : []) {
    if (step.filter === "save") outputs.push(`${step.inputs.network}.positions`);
  }
  return outputs;
}

/**
 * Gives each node a `column` and a `row`, and returns the nodes in the order in which they were placed. The server
 * refuses cycles, so each node can stand to the right of all that feed it.
 */
function placeInGrid(nodes) {
  const nextFreeRows = new Map(); // by column
  const placed = [];
  const isPlaced = (node) => node.row !== undefined;

  function place(node, leastRow) {
    if (isPlaced(node) || !node.parents.every(isPlaced)) return;
    node.column = Math.max(-1, ...node.parents.map((parent) => parent.column)) + 1;
    node.row = Math.max(leastRow, nextFreeRows.get(node.column) ?? 0);
    nextFreeRows.set(node.column, node.row + 1);
    placed.push(node);
    const children = nodes.filter((other) => other.parents.includes(node));
    for (const child of children) place(child, node.row);
  }

  const roots = nodes.filter((node) => !node.parents.length);
  for (const root of roots) place(root, Math.max(0, ...nextFreeRows.values()));
  return placed;
}

function boxOfNode({ kind, left, top, content }) {
  const style = { left: `${left}px`, top: `${top}px`, width: `${BOX_WIDTH}px`, height: `${BOX_HEIGHT}px` };
  return h("div", { class: `box ${kind}`, style }, content);
}

function curve(from, to) {
  const x1 = from.left + BOX_WIDTH;
  const y1 = from.top + BOX_HEIGHT / 2;
  const x2 = to.left;
  const y2 = to.top + BOX_HEIGHT / 2;
  return `M${x1} ${y1}C${x1 + COLUMN_GAP / 2} ${y1} ${x2 - COLUMN_GAP / 2} ${y2} ${x2 - 6} ${y2}H${x2}`;
}

function elbow(from, to) {
  return `M${from.left + INDENT / 2} ${from.top + BOX_HEIGHT}V${to.top + BOX_HEIGHT / 2}H${to.left}`;
}
