// The chart of a network's events: when each was, and how far it moved the station that moved most.

import { makeChart } from "../../charts/chart.js";
import { verticalLine } from "../../charts/lines.js";
import { significant } from "../../core/formatting.js";
import { extent } from "../../core/numbers.js";
import { FAINT, GREY, INK } from "../../core/palette.js";
import { eventTitle, magnitudeText } from "../../data/event-text.js";
import { paintMark } from "../../map/marks.js";
import { kindOf } from "./kinds.js";

const HEIGHT = 120; // pixels
const CLICK_REACH = 14; // pixels
const MOST_LABELS = 8;
const LABEL_HEIGHT = 14; // pixels
const HATCH_SPACING = 9; // pixels

/** Draws on a logarithmic scale. `onChoose(event)` follows a click. */
export class Timeline {
  /** `gaps` are the periods that have not been analysed, and `time` is that of the map. */
  #content = { events: [], findings: [], gaps: [], chosen: null, time: null };
  #marks = []; // as they were last painted, each {event, left, top}

  constructor(page, view, onChoose) {
    const { unit } = page.network;
    this.view = view;
    this.unit = unit;
    const options = {
      title: unit.label("Largest motion of a station"),
      height: HEIGHT,
      range: () => this.#range(),
      yAxis: { incrs: [1, 2, 5], space: 20, values: (_, powers) => powers.map((power) => significant(10 ** power)) },
      draw: (canvas) => this.#draw(canvas),
      onClick: () => {
        const event = this.#eventNear(this.pointer);
        if (event) onChoose(event);
      },
    };
    this.chart = makeChart(view, options, page.signal);
    this.element = this.chart.element;
    this.element.ariaLabel = "Timeline of the events, by size. The list below has the same";
    const area = this.element.querySelector(".u-over");
    area.addEventListener("pointerdown", (pointer) => {
      this.pointer = pointer;
    });
    area.addEventListener("pointermove", (pointer) => {
      const event = this.#eventNear(pointer);
      area.title = event ? eventTitle(event) : "";
      area.classList.toggle("pointing", Boolean(event));
    });
  }

  show(changes) {
    Object.assign(this.#content, changes);
    this.chart.update();
  }

  #powerOf = ({ size }) => (size > 0 ? Math.log10(size * this.unit.factor) : null);

  #range() {
    const { events, findings } = this.#content;
    const [low, high] = extent([...events, ...findings].map(this.#powerOf));
    if (low > high) return [0, 2];
    const bottom = Math.floor(this.unit.name ? Math.min(low, 0) : low - 0.1);
    // The labels of the largest need room above them.
    return [bottom, Math.max(high + 0.25 * (high - bottom), bottom + 1.2)];
  }

  /** Returns what lies nearest to a pointer. An event counts along all its stem, and a finding only at its mark. */
  #eventNear({ offsetX, offsetY }) {
    function distanceOf({ event, left, top }) {
      const isOnStem = kindOf(event).isEvent && offsetY > top;
      return Math.hypot(left - offsetX, isOnStem ? Math.min(offsetY - top, 5) : top - offsetY);
    }

    const near = this.#marks.filter((mark) => distanceOf(mark) <= CLICK_REACH);
    return near.sort((one, other) => distanceOf(one) - distanceOf(other))[0]?.event;
  }

  #draw(canvas) {
    const { context, height, x, y } = canvas;
    const { events, findings, gaps, chosen, time } = this.#content;
    for (const gap of gaps) paintGap(canvas, gap, this.view.interval);
    if (time !== null) verticalLine(canvas, time, INK, [2, 3]);
    const inView = [...findings, ...events].filter(
      (event) => event.end >= this.view.from && event.time <= this.view.to,
    );
    this.#marks = inView.map((event) => {
      const power = this.#powerOf(event);
      return { event, left: x(event.time), top: power === null ? height - 6 : y(power) };
    });
    for (const { event, left, top } of this.#marks) {
      const { mark, isEvent } = kindOf(event);
      if (isEvent) {
        context.fillStyle = `${mark.colour}22`;
        context.fillRect(left, top, x(event.end) - left, height);
        context.fillStyle = mark.colour;
        context.fillRect(left - 0.75, top, 1.5, height);
      }
      context.save();
      context.translate(left, top);
      paintMark(context, mark);
      if (event.key === chosen?.key) paintRing(context);
      context.restore();
    }
    this.#paintLabels(canvas);
  }

  /** Names the chosen event and the largest earthquakes, as far as there is room. */
  #paintLabels({ context, width }) {
    const isChosen = ({ event }) => event.key === this.#content.chosen?.key;
    const named = this.#marks.filter((mark) => isChosen(mark) || (kindOf(mark.event).isEvent && quakeOf(mark.event)));
    named.sort((one, other) => isChosen(other) - isChosen(one) || one.top - other.top);
    const boxes = [];
    Object.assign(context, { fillStyle: INK, strokeStyle: "#fff", lineWidth: 3, textBaseline: "middle" });
    for (const { event, left, top } of named.slice(0, MOST_LABELS)) {
      const text = quakeOf(event) ? magnitudeText(quakeOf(event)) : eventTitle(event);
      const length = context.measureText(text).width;
      const start = Math.max(Math.min(left - length / 2, width - length), 0);
      const middle = Math.max(top - 18, LABEL_HEIGHT / 2);
      const overlaps = (box) =>
        start < box.stop && start + length > box.start && Math.abs(box.middle - middle) < LABEL_HEIGHT;
      if (boxes.some(overlaps)) continue;
      boxes.push({ start: start - 4, stop: start + length + 4, middle });
      context.strokeText(text, start, middle);
      context.fillText(text, start, middle);
    }
  }
}

/** Returns the earthquake that an event is, or was caused by, if that has a magnitude. */
function quakeOf(event) {
  const quake = event.cause === "earthquake" ? event.earthquake : event;
  return quake?.magnitude ? quake : null;
}

function paintRing(context) {
  Object.assign(context, { strokeStyle: INK, lineWidth: 1.5 });
  context.beginPath();
  context.arc(0, 0, 10, 0, 2 * Math.PI);
  context.stroke();
}

function paintGap({ context, width, height, x }, [from, to], interval) {
  const left = Math.max(x(from - interval / 2), 0);
  const right = Math.min(x(to + interval / 2), width);
  if (right <= left) return;
  context.save();
  context.beginPath();
  context.rect(left, 0, right - left, height);
  context.clip();
  context.beginPath();
  for (let foot = left - height; foot < right; foot += HATCH_SPACING) {
    context.moveTo(foot, height);
    context.lineTo(foot + height, 0);
  }
  context.strokeStyle = FAINT;
  context.stroke();
  const label = "not yet analysed";
  const length = context.measureText(label).width + 8;
  if (length < right - left) {
    context.fillStyle = "#fff";
    context.fillRect((left + right - length) / 2, 2, length, 16);
    Object.assign(context, { fillStyle: GREY, textAlign: "center" });
    context.fillText(label, (left + right) / 2, 4);
  }
  context.restore();
}
