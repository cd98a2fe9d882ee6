// The map as a PNG file: its points, names and marks as they are on the screen, and its legend.

import { rampColors } from "./colors.js";
import { byId, download, newCanvas, themeColor } from "./dom.js";

/** @import { MapView } from "./map.js" */

const LINE_HEIGHT = 22;
const GAP = 14;
const RAMP_WIDTH = 160;
const MOST_LINES = 8;
const FONT = "13px system-ui, sans-serif";

/** @typedef {{text: string, color?: string, isRamp: boolean, width: number}} Entry */

/** The legend's entries in lines of that width, but for the classes that are hidden. @param {number} room */
function legendLines(room) {
  const ruler = Object.assign(newCanvas(1, 1), { font: FONT });
  /** @type {Entry[][]} */
  const lines = [];
  let used = Infinity;
  for (const element of byId("legend").querySelectorAll(":scope > :not(.scale, [aria-pressed=false]), .scale > *")) {
    const [text, swatch, isRamp] = [element.textContent, element.querySelector(".dot"), element.matches(".ramp")];
    const width = GAP + (isRamp ? RAMP_WIDTH : ruler.measureText(text).width + (swatch ? 14 : 0));
    if ((used += width) > room) {
      lines.push([]);
      used = width;
    }
    lines[lines.length - 1].push({
      text,
      isRamp,
      width,
      color: swatch ? getComputedStyle(swatch).backgroundColor : undefined,
    });
  }
  const nLeftOut = lines.splice(MOST_LINES).flat().length;
  return nLeftOut ? [...lines, [{ text: "and more", isRamp: false, width: 70 }]] : lines;
}

/** @type {(context: CanvasRenderingContext2D, entry: Entry, x: number, y: number) => void} */
function paintEntry(context, { text, color, isRamp }, x, y) {
  if (isRamp) {
    const fillStyle = context.createLinearGradient(x, 0, x + RAMP_WIDTH, 0);
    rampColors().forEach((stop, at, stops) => fillStyle.addColorStop(at / (stops.length - 1), stop));
    Object.assign(context, { fillStyle }).fillRect(x, y - 5, RAMP_WIDTH, 10);
  }
  if (color) {
    context.beginPath();
    context.arc(x + 4.5, y, 4.5, 0, 2 * Math.PI);
    Object.assign(context, { fillStyle: color }).fill();
  }
  Object.assign(context, { font: FONT, textAlign: "left", textBaseline: "middle", fillStyle: themeColor("ink") });
  context.fillText(text, x + (color ? 14 : 0), y);
}

/** @param {MapView} view */
export function savePicture(view) {
  const { renderer } = view;
  const { width, height } = view.camera;
  const lines = legendLines(width - GAP);
  const whole = height + (lines.length ? lines.length * LINE_HEIGHT + GAP : 0);
  const [before, ratio] = [renderer.ratio, Math.min(3, 4096 / Math.max(width, whole))];
  const context = newCanvas(Math.round(width * ratio), Math.round(whole * ratio));
  context.scale(ratio, ratio);
  Object.assign(context, { fillStyle: themeColor("map") }).fillRect(0, 0, width + 1, whole + 1);
  renderer.resize(ratio);
  renderer.draw();
  context.drawImage(renderer.canvas, 0, 0, width, height);
  renderer.resize(before);
  view.names.paintOn(context);
  view.paintMarks(context);
  Object.assign(context, { fillStyle: themeColor("map") }).fillRect(0, height, width + 1, whole);
  lines.forEach((entries, line) => {
    let x = (width + GAP - entries.reduce((sum, entry) => sum + entry.width, 0)) / 2;
    for (const entry of entries) {
      paintEntry(context, entry, x, height + GAP / 2 + (line + 0.5) * LINE_HEIGHT);
      x += entry.width;
    }
  });
  context.canvas.toBlob((blob) => blob && download(blob, "map.png"));
}
