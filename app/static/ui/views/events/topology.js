// The evolving map's nodes and edges, laid out as its colours are: hue is the angle, and neutral is the middle.

import { svg } from "../../core/dom.js";
import { count } from "../../core/numbers.js";
import { INK } from "../../core/palette.js";

const SIZE = 520;
const NUDGES = 60;

/** Nodes of one hue and size would lie on each other, so they are pushed apart. */
function laidOut(nodes, members) {
  const reach = (node) => node.symbols.reduce((sum, symbol) => sum + Math.abs(symbol), 0);
  const [furthest, crowding] = [Math.max(...nodes.map(reach), 1), Math.min(1, Math.sqrt(50 / nodes.length))];
  const placed = nodes.map((node) => {
    const [radius, angle] = [(0.4 * SIZE * reach(node)) / furthest, (node.hue * Math.PI) / 180 + node.id * 1e-3];
    const size = crowding * Math.min(11 + 3 * Math.log2(1 + (members.get(node.id) ?? 0)), 28);
    return { ...node, size, x: radius * Math.cos(angle), y: -radius * Math.sin(angle) };
  });
  for (let round = 0; round < NUDGES; round++) {
    for (const one of placed.filter((node) => node.id !== 0)) {
      for (const other of placed.filter((node) => node !== one)) {
        const apart = Math.hypot(one.x - other.x, one.y - other.y) || 1e-3;
        const push = Math.max(one.size + other.size + 6 * crowding - apart, 0) / apart / 2;
        one.x += push * (one.x - other.x || 1e-3);
        one.y += push * (one.y - other.y);
      }
    }
  }
  return new Map(placed.map((node) => [node.id, node]));
}

/** `members` counts the stations of each node. */
export function topologyGraph({ nodes, edges }, members, chosen, choose) {
  const placed = laidOut(nodes, members);
  const line = ({ from, to }) => {
    const [one, other] = [placed.get(from), placed.get(to)];
    return svg("line", {
      x1: one.x,
      y1: one.y,
      x2: other.x,
      y2: other.y,
      class: [from, to].includes(chosen) && "chosen",
    });
  };
  const circle = ({ id, x, y, size, color, symbols }) => {
    const label = `Cluster ${id}: ${count(members.get(id) ?? 0, "station")}, string ${symbols.join(" ")}`;
    const onkeydown = (event) => ["Enter", " "].includes(event.key) && (event.preventDefault() ?? choose(id));
    const control = {
      role: "button",
      tabindex: 0,
      "aria-label": label,
      "aria-pressed": String(id === chosen),
      "data-key": id,
    };
    return svg(
      "g",
      {
        ...control,
        class: members.has(id) ? "node" : "node idle",
        transform: `translate(${x} ${y})`,
        onclick: () => choose(id),
        onkeydown,
      },
      svg("title", {}, label),
      svg("circle", { r: size, fill: color }),
      svg("text", { fill: INK, "font-size": Math.min(12, 1.1 * size) }, id),
    );
  };
  const half = Math.max(
    SIZE / 2,
    ...[...placed.values()].map(({ x, y, size }) => Math.max(Math.abs(x), Math.abs(y)) + size + 4),
  );
  const frame = {
    class: "topology",
    viewBox: `${-half} ${-half} ${2 * half} ${2 * half}`,
    role: "group",
    "aria-label": "The nodes and edges",
  };
  return svg("svg", frame, edges.map(line), [...placed.values()].map(circle));
}
