// Dragging, tapping, the wheel and the keys on a chart. uPlot's own know only the mouse.

import { clamp } from "../core/numbers.js";

const LEAST_DRAG = 6; // pixels

export function bindPointer(plot, view, { onSelect, onClick }) {
  const { over } = plot;
  const at = (event) => clamp(event.clientX - over.getBoundingClientRect().left, 0, over.clientWidth);
  const shade = (left, width) => plot.setSelect({ left, width, top: 0, height: over.clientHeight }, false);
  let began = null;
  const end = () => {
    began = null;
    shade(0, 0);
  };
  over.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    began = at(event);
    over.setPointerCapture(event.pointerId);
  });
  over.addEventListener("pointermove", (event) => {
    if (began !== null) shade(Math.min(began, at(event)), Math.abs(at(event) - began));
  });
  over.addEventListener("pointercancel", end);
  over.addEventListener("pointerup", (event) => {
    if (began === null) return;
    const [left, right] = [Math.min(began, at(event)), Math.max(began, at(event))];
    end();
    const [from, to] = [plot.posToVal(left, "x"), plot.posToVal(right, "x")];
    if (right - left >= LEAST_DRAG) onSelect(from, to);
    else onClick?.(from, view.length / over.clientWidth);
  });
  over.addEventListener("dblclick", () => view.reset());
  // A plain wheel scrolls the page. A pinch on a touchpad comes with Ctrl.
  const wheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    view.zoom(Math.exp(clamp(event.deltaY, -40, 40) / 100), plot.posToVal(at(event), "x"));
  };
  over.addEventListener("wheel", wheel, { passive: false });
}

export function bindKeys(element, view) {
  const actions = {
    ArrowLeft: () => view.pan(-0.25),
    ArrowRight: () => view.pan(0.25),
    "+": () => view.zoom(0.5),
    "=": () => view.zoom(0.5),
    "-": () => view.zoom(2),
    0: () => view.reset(),
  };
  element.tabIndex = 0;
  element.addEventListener("keydown", (event) => {
    if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    actions[event.key]();
  });
}
