// Makes a PNG file of a part of the page, with a title above it.

import { INK } from "../core/palette.js";

const SCALE = 2; // pixels of the file for each of the page
const MARGIN = 12;
const LINE_HEIGHT = 20;
const FONT = "14px system-ui, sans-serif";
const CONTROLS = ".leaflet-control-zoom, .not-in-figure";

/** Returns a PNG of some elements, one below the other. Those with the class `not-in-figure` are left out. */
export async function figureFile(elements, title) {
  const { domToCanvas } = await import("../vendor/modern-screenshot/index.mjs");
  const options = { scale: SCALE, backgroundColor: "#fff", font: false, filter: (node) => !node.matches?.(CONTROLS) };
  const pictures = [];
  for (const element of elements) {
    if (element.checkVisibility() && element.offsetHeight !== 0) pictures.push(await domToCanvas(element, options));
  }
  const canvas = stacked(pictures, title);
  return new Promise((resolve) => canvas.toBlob(resolve, "image/png"));
}

function stacked(pictures, title) {
  const canvas = document.createElement("canvas");
  const context = canvas.getContext("2d");
  const width = Math.max(...pictures.map((picture) => picture.width / SCALE), 300);
  context.font = FONT;
  const lines = wrapped(title, width, context);
  const titleHeight = lines.length * LINE_HEIGHT + MARGIN;
  const picturesHeight = pictures.reduce((sum, picture) => sum + picture.height / SCALE + MARGIN, 0);

  canvas.width = SCALE * (width + 2 * MARGIN);
  canvas.height = SCALE * (MARGIN + titleHeight + picturesHeight);
  context.fillStyle = "#fff";
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.scale(SCALE, SCALE);
  context.font = FONT;
  context.fillStyle = INK;
  context.textBaseline = "top";
  for (const [index, line] of lines.entries()) context.fillText(line, MARGIN, MARGIN + index * LINE_HEIGHT);

  let top = MARGIN + titleHeight;
  for (const picture of pictures) {
    context.drawImage(picture, MARGIN, top, picture.width / SCALE, picture.height / SCALE);
    top += picture.height / SCALE + MARGIN;
  }
  return canvas;
}

/** Breaks a text into lines that fit a width. */
function wrapped(text, width, context) {
  const lines = [];
  for (const word of text.split(" ")) {
    const longer = `${lines.at(-1)} ${word}`;
    const fits = lines.length > 0 && context.measureText(longer).width <= width;
    if (fits) lines[lines.length - 1] = longer;
    else lines.push(word);
  }
  return lines;
}
