// Puts names on the map, or on a picture of it. Where two would overlap, the earlier one stays.

import { clamp } from "./arrays.js";
import { byId, make, newCanvas, themeColor } from "./dom.js";
import { shorten } from "./format.js";
import { roomForNames } from "./names.js";
import { thumbnail } from "./thumbnails.js";

/** @import { Camera } from "./camera.js" */
/** @import { Name } from "./names.js" */
/** @typedef {Name & Box & {element?: HTMLElement}} Placed */

const MOST_ROWS = 300;
const IS_SMALL = innerWidth < 500;
const FONTS = { class: [600, IS_SMALL ? 11 : 13], region: [500, IS_SMALL ? 11 : 12], row: [400, 11] };
const THUMBNAIL_SIDE = 48;
const LONGEST_LINE = 22;
const FRAME_WIDTH = 4;

/** @param {keyof typeof FONTS} kind */
const fontOf = (kind) => `${FONTS[kind][0]} ${FONTS[kind][1]}px system-ui, sans-serif`;
/** @param {keyof typeof FONTS} kind */
const leadingOf = (kind) => FONTS[kind][1] + 2;

export class NameLayout {
  /** @type {Placed[]} */
  candidates = [];
  /** @type {Placed[]} */
  placed = [];
  /** @type {Box[]} */
  covered = [];
  element = byId("names");
  ruler = newCanvas(1, 1);

  /** @param {Camera} camera */
  constructor(camera) {
    this.camera = camera;
  }

  /** @param {Name[]} names */
  set(names) {
    this.covered = [byId("tools"), byId("counts")].map((one) => ({
      left: one.offsetLeft,
      top: one.offsetTop,
      width: one.offsetWidth,
      height: one.offsetHeight,
    }));
    this.candidates = names.map((name) => ({ ...name, left: 0, top: 0, ...this.measured(name) }));
    this.place();
  }

  /** @param {Name} name */
  measured({ kind, text: whole }) {
    if (kind === "image") return { width: THUMBNAIL_SIDE, height: THUMBNAIL_SIDE };
    // A cluster's name has several terms, which take less of the map one above the other.
    const parts = kind !== "row" && whole.length > LONGEST_LINE ? whole.split(/(?<=,) (.*)/s, 2) : [whole];
    const lines = parts.map((part) => shorten(part, IS_SMALL ? 28 : 36));
    this.ruler.font = fontOf(kind);
    const width = Math.ceil(Math.max(...lines.map((line) => this.ruler.measureText(line).width)));
    return {
      text: lines.join("\n"),
      width: width + (kind === "class" ? 14 : 4),
      height: lines.length * leadingOf(kind) + 6,
    };
  }

  place() {
    const { camera } = this;
    const room = { class: roomForNames(camera), region: roomForNames(camera), row: MOST_ROWS, image: MOST_ROWS };
    this.placed = [];
    for (const name of this.candidates) {
      if (!camera.sees(name.point) || room[name.kind] < 1) continue;
      name.left = clamp(camera.x(name.point) - name.width / 2, 2, camera.width - name.width - 2);
      /** @param {Box} other */
      const overlaps = ({ left, top, width, height }) =>
        name.left < left + width + 4 &&
        left < name.left + name.width + 4 &&
        name.top < top + height + 3 &&
        top < name.top + name.height + 3;
      const fits = name.drops.some((drop) => {
        name.top = clamp(camera.y(name.point) - name.height / 2 + drop, 2, camera.height - name.height - 2);
        return !this.placed.some(overlaps) && !this.covered.some(overlaps);
      });
      if (!fits) continue;
      this.placed.push(name);
      room[name.kind]--;
    }
    this.element.replaceChildren(...this.placed.map((name) => this.elementOf(name)));
  }

  /** The line from a name that stands aside to its point, from the name's top left corner. @param {Placed} name */
  leaderOf({ point, left, top, height }) {
    const [x, y] = [this.camera.x(point) - left, this.camera.y(point) - top];
    return { x, top: y < 0 ? y : height - 1, length: y < 0 ? -y - 1 : Math.max(y - height, 0) };
  }

  /** @param {Placed} name */
  elementOf(name) {
    const { kind, text, color, width, height } = name;
    if (!name.element) {
      name.element = kind === "image" ? thumbnail(name.point) : make("span", { className: kind, dir: "auto" }, text);
      const own =
        kind === "image"
          ? { borderWidth: `${FRAME_WIDTH}px` }
          : { font: fontOf(kind), lineHeight: `${leadingOf(kind)}px` };
      Object.assign(name.element.style, { width: `${width}px`, height: `${height}px`, borderColor: color ?? "" }, own);
    }
    Object.assign(name.element.style, { left: `${name.left}px`, top: `${name.top}px` });
    for (const [key, pixels] of Object.entries(this.leaderOf(name))) {
      name.element.style.setProperty(`--leader-${key}`, `${pixels}px`);
    }
    return name.element;
  }

  visible() {
    return this.element.hidden ? [] : this.placed;
  }

  /** The point whose thumbnail is there, if any. @param {number} x @param {number} y */
  pictureAt(x, y) {
    return this.visible().find(
      ({ kind, left, top, width, height }) =>
        kind === "image" && x >= left && x < left + width && y >= top && y < top + height,
    )?.point;
  }

  /** Paints them as report.css shows them. @param {CanvasRenderingContext2D} context */
  paintOn(context) {
    const [ink, paper, rule] = ["ink", "map", "line"].map(themeColor);
    Object.assign(context, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
    for (const name of this.visible()) {
      const { kind, text, color, element, left, top, width, height } = name;
      /** @type {(lineWidth: number, radius: number, fillStyle: string, strokeStyle: string) => void} */
      const frame = (lineWidth, radius, fillStyle, strokeStyle) => {
        context.beginPath();
        context.roundRect(left + lineWidth / 2, top + lineWidth / 2, width - lineWidth, height - lineWidth, radius);
        Object.assign(context, { lineWidth, fillStyle, strokeStyle }).fill();
        context.stroke();
      };
      if (kind === "image") {
        frame(FRAME_WIDTH, 3, paper, color ?? paper);
        const picture = /** @type {HTMLCanvasElement} */ (element);
        const scale = (width - 2 * FRAME_WIDTH) / Math.max(picture.width, picture.height);
        const [wide, high] = [picture.width * scale, picture.height * scale];
        context.imageSmoothingEnabled = !picture.matches(".blocky");
        context.drawImage(picture, left + (width - wide) / 2, top + (height - high) / 2, wide, high);
        continue;
      }
      context.font = fontOf(kind);
      if (kind === "class") {
        const leader = this.leaderOf(name);
        Object.assign(context, { fillStyle: color ?? rule }).fillRect(
          left + leader.x,
          top + leader.top,
          1,
          leader.length,
        );
        frame(1, 10, `${paper}d1`, color ?? rule);
      }
      Object.assign(context, { lineWidth: 3.5, strokeStyle: paper, fillStyle: ink });
      text.split("\n").forEach((line, at) => {
        const [x, y] = [left + width / 2, top + 3 + (at + 0.5) * leadingOf(kind)];
        if (kind !== "class") context.strokeText(line, x, y);
        context.fillText(line, x, y);
      });
    }
  }
}
