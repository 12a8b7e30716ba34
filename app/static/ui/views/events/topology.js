// Draws the evolving map's nodes and edges. They lie as its colours do: hue is the angle, and rest is the middle.

import { counted } from "../../core/formatting.js";
import { INK } from "../../core/palette.js";
import { svg } from "../../widgets/dom.js";

const SIZE = 520; // the graph's least width, in its own units
const SPREADING_ROUNDS = 60;
export const REST = 0; // the id of the node in the middle
const TINY = 1e-3; // which parts nodes that lie exactly on each other

/** Makes the graph. `memberCounts` has each node's number of stations, and `onChoose(id)` is called for a node. */
export function topologyGraph({ nodes, edges }, memberCounts, chosenId, onChoose) {
  const placed = placeNodes(nodes, memberCounts);
  spreadApart(placed);
  const placedById = new Map(placed.map((node) => [node.id, node]));
  const lines = edges.map(({ from, to }) => edgeLine(placedById.get(from), placedById.get(to), chosenId));
  const buttons = placed.map((node) => nodeButton(node, node.id === chosenId, onChoose));
  const reaches = placed.map(({ x, y, radius }) => Math.max(Math.abs(x), Math.abs(y)) + radius + 4);
  const half = Math.max(SIZE / 2, ...reaches);
  const viewBox = `${-half} ${-half} ${2 * half} ${2 * half}`;
  return svg("svg", { class: "topology", viewBox, role: "group", "aria-label": "The nodes and edges" }, lines, buttons);
}

/** Returns the factor by which nodes shrink when there are many. */
const shrinkageFor = (nodes) => Math.min(1, Math.sqrt(50 / nodes.length));

/** A step is one symbol, and creep may be none, yet their nodes must lie clear of the middle. */
function motionOf({ id, symbols }) {
  const sum = symbols.reduce((total, symbol) => total + Math.abs(symbol), 0);
  return id === REST ? sum : Math.max(sum, symbols.length / 2);
}

function placeNodes(nodes, memberCounts) {
  const greatestMotion = Math.max(...nodes.map(motionOf), 1);
  return nodes.map((node) => {
    const distance = (0.4 * SIZE * motionOf(node)) / greatestMotion;
    const angle = (node.hue * Math.PI) / 180 + node.id * TINY;
    const memberCount = memberCounts.get(node.id) ?? 0;
    const radius = shrinkageFor(nodes) * Math.min(11 + 3 * Math.log2(1 + memberCount), 28);
    return { ...node, memberCount, radius, x: distance * Math.cos(angle), y: -distance * Math.sin(angle) };
  });
}

/** Pushes apart the nodes that overlap, as those of one hue and one motion would. */
function spreadApart(nodes) {
  const gap = 6 * shrinkageFor(nodes);
  const movable = nodes.filter((node) => node.id !== REST);
  for (let round = 0; round < SPREADING_ROUNDS; round++) {
    for (const node of movable) {
      for (const other of nodes) {
        if (other === node) continue;
        const distance = Math.hypot(node.x - other.x, node.y - other.y) || TINY;
        const overlap = Math.max(node.radius + other.radius + gap - distance, 0);
        const push = overlap / distance / 2;
        node.x += push * (node.x - other.x || TINY);
        node.y += push * (node.y - other.y);
      }
    }
  }
}

function edgeLine(from, to, chosenId) {
  const isChosen = from.id === chosenId || to.id === chosenId;
  return svg("line", { x1: from.x, y1: from.y, x2: to.x, y2: to.y, class: isChosen && "chosen" });
}

function nodeButton({ id, x, y, radius, color, symbols, memberCount }, isChosen, onChoose) {
  const label = `Cluster ${id}: ${counted(memberCount, "station")}, string ${symbols.join(" ")}`;
  const onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    onChoose(id);
  };
  const attributes = {
    role: "button",
    tabindex: 0,
    "aria-label": label,
    "aria-pressed": String(isChosen),
    "data-key": id,
    class: memberCount ? "node" : "node idle",
    transform: `translate(${x} ${y})`,
    onclick: () => onChoose(id),
    onkeydown,
  };
  return svg(
    "g",
    attributes,
    svg("title", {}, label),
    svg("circle", { r: radius, fill: color }),
    svg("text", { fill: INK, "font-size": Math.min(12, 1.1 * radius) }, id),
  );
}
