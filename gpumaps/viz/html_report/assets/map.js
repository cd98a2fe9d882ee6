// The map as it is drawn: its points, its names, and the marks of the open row and the lasso.

import { holds, keep, shuffled } from "./arrays.js";
import { Camera } from "./camera.js";
import { pointColors } from "./colors.js";
import { keepAmong, neighborsOf } from "./data.js";
import { byId, contextOf, fill, themeColor } from "./dom.js";
import { counted } from "./format.js";
import { NameLayout } from "./name_layout.js";
import { chooseNames } from "./names.js";
import { placementOf } from "./placement.js";
import { createRenderer } from "./renderer.js";
import { on, state } from "./state.js";

/** @import { Placement } from "./placement.js" */

export class MapView {
  element = byId("map");
  camera = new Camera(placementOf(state.map));
  renderer = createRenderer(byId("points"), this.camera, (isDrawing) => this.setBusy("points", isDrawing));
  names = new NameLayout(this.camera);
  /** @type {Set<string>} */
  busyWith = new Set();
  /** The lasso, while it is being drawn. @type {Spot[] | null} */
  outline = null;
  /** If the colours are of a measure that only some points have, those points. @type {Points | null} */
  scored = null;
  hovered = -1;
  namesTimer = 0;
  size = "";

  constructor() {
    this.resize();
    new ResizeObserver(() => this.resize()).observe(this.element);
    this.renderer.setPoints("base", shuffled(state.shown));
    on(["color"], () => this.renderer.setColors(pointColors(state.layer)));
    on(["shown"], () => this.renderer.setPoints("base", shuffled(state.shown)));
    on(["color", "shown", "selection"], () => this.focus());
    on(["row", "shown"], () => this.drawMarks());
    on(["row"], () => this.reveal(state.picked));
  }

  /** @param {string} task @param {boolean} isBusy */
  setBusy(task, isBusy) {
    this.busyWith[isBusy ? "add" : "delete"](task);
    document.body.toggleAttribute("data-drawing", this.busyWith.size > 0);
  }

  resize() {
    const { clientWidth, clientHeight } = this.element;
    const size = `${clientWidth} ${clientHeight} ${devicePixelRatio}`;
    if (size === this.size) return;
    this.size = size;
    this.camera.resize(clientWidth, clientHeight);
    this.renderer.resize(Math.min(devicePixelRatio, 2));
    Object.assign(byId("marks"), { width: clientWidth * devicePixelRatio, height: clientHeight * devicePixelRatio });
    this.moved();
  }

  // The selection stands out; or else, of a measure that few points have, those points.
  focus() {
    const { layer, selection, shown } = state;
    const values = layer?.role === "quality" && layer.values?.includes(NaN) && layer.values;
    this.scored = values ? keep(shown, (point) => !Number.isNaN(values[point])) : null;
    const focus = selection.points.length ? keepAmong(selection.points, shown) : (this.scored ?? selection.points);
    this.renderer.setPoints("focus", shuffled(focus));
    this.renameAtRest();
  }

  /** @param {Placement} placement */
  show(placement) {
    this.camera.show(placement);
    this.moved();
  }

  /** @param {number[]} [view] */
  look(view) {
    this.camera.look(view);
    this.moved();
  }

  /** @param {Parameters<Camera["zoomBy"]>} how */
  zoomBy(...how) {
    this.camera.zoomBy(...how);
    this.moved();
  }

  /** @param {number} dx @param {number} dy */
  drag(dx, dy, slides = false) {
    this.camera[this.camera.turns && !slides ? "turn" : "pan"](dx, dy);
    this.moved();
  }

  /** @param {number} point */
  reveal(point) {
    const { camera } = this;
    if (!holds(state.shown, point) || camera.sees(point)) return;
    this.drag(camera.width / 2 - camera.x(point), camera.height / 2 - camera.y(point), true);
  }

  showStrays() {
    this.camera.frame(state.shown);
    this.moved();
  }

  // The opening view may leave out a few far points. Unless one has zoomed in, a button says so.
  countStrays() {
    const { camera } = this;
    const count = keep(
      camera.placement.strays,
      (point) => camera.zoom <= 1 && !camera.sees(point) && holds(state.shown, point),
    ).length;
    fill("strays", count > 0 && `Show ${counted(count, "far point")}`);
  }

  moved() {
    this.renderer.redraw();
    this.names.place();
    this.renameAtRest();
    this.drawMarks();
  }

  renameAtRest() {
    clearTimeout(this.namesTimer);
    this.setBusy("names", true);
    this.namesTimer = setTimeout(() => {
      const { layers, colors } = this.renderer;
      this.countStrays();
      this.names.set(chooseNames(this.camera, layers.base.points, layers.focus.points, colors));
      this.setBusy("names", false);
    }, 120);
  }

  /** @param {number} point */
  ring(point) {
    if (point === this.hovered) return;
    this.hovered = point;
    this.drawMarks();
  }

  drawMarks() {
    // Chromium can go on showing the last drawing of a canvas that was only cleared.
    byId("marks").hidden = !this.outline && ![state.picked, this.hovered].some((point) => holds(state.shown, point));
    const context = contextOf(byId("marks"));
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, this.camera.width, this.camera.height);
    this.paintMarks(context);
  }

  /** Hidden points get no marks. @param {CanvasRenderingContext2D} context */
  paintMarks(context) {
    const { camera, outline, hovered } = this;
    const { picked, shown } = state;
    const neighbors = (holds(shown, picked) && neighborsOf(picked)?.filter((other) => holds(shown, other))) || [];
    const [ink, paper, accent] = ["ink", "map", "accent"].map(themeColor);
    /** @type {(point: number) => Spot} */
    const spot = (point) => [camera.x(point), camera.y(point)];
    /** @type {(color: string, width: number, trace: () => void) => void} */
    const stroke = (color, width, trace) => {
      context.beginPath();
      trace();
      // A rim in the map's own colour sets the line off from the points.
      Object.assign(context, { strokeStyle: paper, lineWidth: width + 2 }).stroke();
      Object.assign(context, { strokeStyle: color, lineWidth: width }).stroke();
    };
    /** @type {(point: number, radius: number, color: string, width: number) => void} */
    const circle = (point, radius, color, width) => {
      if (holds(shown, point)) stroke(color, width, () => context.arc(...spot(point), radius, 0, 2 * Math.PI));
    };
    stroke(ink, 1, () => {
      for (const other of neighbors) {
        context.moveTo(...spot(picked));
        context.lineTo(...spot(other));
      }
    });
    for (const other of neighbors) circle(other, 4.5, ink, 1.5);
    circle(picked, 8, ink, 3);
    circle(hovered, 7, accent, 2);
    if (outline) {
      stroke(accent, 1.5, () => outline.forEach((corner) => context.lineTo(...corner)));
      Object.assign(context, { fillStyle: `${accent}22` }).fill();
    }
  }

  /** A scored point comes before the grey ones around it. @param {number} x @param {number} y @param {number} reach */
  pointAt(x, y, reach) {
    const best = this.names.pictureAt(x, y) ?? this.camera.nearest(this.scored ?? [], x, y, reach);
    return best >= 0 ? best : this.camera.nearest(state.shown, x, y, reach);
  }
}
