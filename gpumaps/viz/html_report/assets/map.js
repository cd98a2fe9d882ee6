// The map: its points, names and marks, and what the mouse, fingers and keys do on it.

import { Camera, randomNumbers } from "./camera.js";
import { byId, clamp, formatCount, keep, keepAmong, make, themeColor } from "./data.js";
import { FIRST_FINER_ZOOM, MapNames } from "./names.js";
import { Renderer } from "./renderer.js";

const HOVER_REACH = 10;
const TOUCH_REACH = 22;
const LONGEST_CLICK = 4;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

// Points in a fixed random order.
function shuffled(points) {
  const [order, random] = [points.slice(), randomNumbers()];
  for (let i = order.length - 1; i > 0; i--) {
    const j = Math.floor(random() * (i + 1));
    const point = order[i];
    order[i] = order[j];
    order[j] = point;
  }
  return order;
}

export class MapView {
  // `on` has the functions lasso(points), pick(point) and hover(point, x, y). Point -1 is none.
  constructor(element, data, on) {
    Object.assign(this, {
      element,
      data,
      on,
      tool: "lasso",
      pointers: new Map(),
      marks: { hovered: -1, picked: -1, neighbors: [] },
    });
    this.camera = new Camera(data.axes, data.points);
    this.renderer = Renderer.create(byId("points"), this.camera, (isDrawing) => this.setBusy("points", isDrawing));
    this.names = new MapNames(byId("names"), data, this.camera);
    this.busyWith = new Set();
    this.shown = data.points;
    this.resize();
    new ResizeObserver(() => this.resize()).observe(element);
    this.listen();
  }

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

  setColors(layer, colors) {
    this.layer = layer;
    this.renderer.setColors(colors);
    this.chooseNames();
  }

  // `shown` is in rising order.
  setShown(shown) {
    this.shown = shown;
    this.renderer.setPoints("base", shuffled(shown));
    this.chooseNames();
  }

  setFocus(points) {
    this.renderer.setPoints("focus", shuffled(points));
    if (this.camera.zoom >= FIRST_FINER_ZOOM) this.chooseNames();
  }

  mark(marks) {
    Object.assign(this.marks, marks);
    this.drawMarks();
  }

  look(view) {
    this.camera.look(view);
    this.moved();
  }

  zoomBy(...how) {
    this.camera.zoomBy(...how);
    this.moved();
  }

  showStrays() {
    this.camera.frame(this.shown);
    this.moved();
  }

  // The opening view may leave out a few far points. Unless one has zoomed in, a button says so.
  countStrays() {
    const { camera, data } = this;
    const unseen = keep(camera.strays, (point) => camera.zoom <= 1 && !camera.sees(point));
    const count = unseen.length && keepAmong(data, unseen, this.shown).length;
    byId("strays").hidden = !count;
    byId("strays").textContent = `Show ${formatCount(count)} far ${count === 1 ? "point" : "points"}`;
  }

  drag(dx, dy, slides) {
    this.camera[this.camera.turns && !slides ? "turn" : "pan"](dx, dy);
    this.moved();
  }

  reveal(point) {
    const { camera } = this;
    if (!camera.sees(point)) this.drag(camera.width / 2 - camera.x(point), camera.height / 2 - camera.y(point), true);
  }

  moved() {
    this.renderer.redraw();
    this.names.place();
    this.chooseNames();
    this.drawMarks();
  }

  // Once the map is at rest.
  chooseNames() {
    clearTimeout(this.namesTimer);
    this.setBusy("names", true);
    this.namesTimer = setTimeout(() => {
      const { base, focus } = this.renderer.layers;
      this.countStrays();
      this.names.choose(base.points, focus.points, this.layer);
      this.setBusy("names", false);
    }, 120);
  }

  drawMarks() {
    // Chromium can go on showing the last drawing of a canvas that was only cleared.
    byId("marks").hidden = !this.outline && this.marks.picked < 0 && this.marks.hovered < 0;
    const context = byId("marks").getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, this.camera.width, this.camera.height);
    this.paintMarks(context);
  }

  paintMarks(context) {
    const {
      camera,
      outline,
      marks: { hovered, picked, neighbors },
    } = this;
    const [ink, paper, accent] = ["ink", "map", "accent"].map(themeColor);
    const spot = (point) => [camera.x(point), camera.y(point)];
    const stroke = (color, width, trace) => {
      context.beginPath();
      trace();
      // A rim in the map's own colour sets the line off from the points.
      for (const [strokeStyle, lineWidth] of [
        [paper, width + 2],
        [color, width],
      ])
        Object.assign(context, { strokeStyle, lineWidth }).stroke();
    };
    const ring = (point, radius, color, width) =>
      stroke(color, width, () => context.arc(...spot(point), radius, 0, 2 * Math.PI));
    stroke(ink, 1, () => {
      for (const other of neighbors) {
        context.moveTo(...spot(picked));
        context.lineTo(...spot(other));
      }
    });
    for (const other of neighbors) ring(other, 4.5, ink, 1.5);
    if (picked >= 0) ring(picked, 8, ink, 3);
    if (hovered >= 0) ring(hovered, 7, accent, 2);
    if (outline) {
      stroke(accent, 1.5, () => outline.forEach((corner) => context.lineTo(...corner)));
      Object.assign(context, { fillStyle: `${accent}22` }).fill();
    }
  }

  picture() {
    const { camera, renderer } = this;
    const [before, ratio] = [renderer.ratio, Math.min(3, 4096 / Math.max(camera.width, camera.height))];
    renderer.resize(ratio);
    renderer.draw();
    const context = make("canvas", { width: renderer.canvas.width, height: renderer.canvas.height }).getContext("2d");
    context.scale(ratio, ratio);
    Object.assign(context, { fillStyle: themeColor("map") }).fillRect(0, 0, camera.width, camera.height);
    context.drawImage(renderer.canvas, 0, 0, camera.width, camera.height);
    renderer.resize(before);
    this.names.paintOn(context);
    this.paintMarks(context);
    return new Promise((resolve) => context.canvas.toBlob(resolve));
  }

  pointAt(x, y, reach) {
    return this.names.pictureAt(x, y) ?? this.camera.nearest(this.shown, x, y, reach);
  }

  hover(point, x, y) {
    const { left, top } = this.element.getBoundingClientRect();
    this.on.hover(point, left + x, top + y);
  }

  listen() {
    const { element } = this;
    const spotOf = ({ clientX, clientY }) => {
      const { left, top } = element.getBoundingClientRect();
      return [clientX - left, clientY - top];
    };
    element.onpointerdown = (event) => this.press(event, spotOf(event));
    element.onpointermove = (event) => this.move(event, spotOf(event));
    element.onpointerup = element.onpointercancel = (event) => this.release(event, spotOf(event));
    element.onpointerleave = element.onblur = () => this.on.hover(-1);
    element.oncontextmenu = (event) => event.preventDefault();
    element.onkeydown = (event) => this.key(event);
    const wheel = (event) => {
      event.preventDefault();
      this.on.hover(-1);
      // A touchpad's pinch comes as small steps of the wheel with the control key.
      const steps = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
      this.zoomBy(Math.exp(-clamp(steps, -400, 400) / 400), ...spotOf(event));
    };
    element.addEventListener("wheel", wheel, { passive: false });
  }

  press({ pointerId, button, shiftKey }, spot) {
    this.element.setPointerCapture(pointerId);
    this.element.classList.remove("by-keys");
    this.pointers.set(pointerId, spot);
    const isAlone = this.pointers.size === 1 && button === 0;
    this.outline = isAlone && (this.tool === "lasso") !== shiftKey ? [spot] : null;
    this.clickAt = isAlone ? spot : null;
    this.on.hover(-1);
  }

  move({ pointerId, buttons }, [x, y]) {
    const last = this.pointers.get(pointerId);
    if (!last) return this.hover(this.pointAt(x, y, HOVER_REACH), x, y);
    this.pointers.set(pointerId, [x, y]);
    if (this.clickAt && Math.hypot(x - this.clickAt[0], y - this.clickAt[1]) > LONGEST_CLICK) this.clickAt = null;
    const other = [...this.pointers].find(([id]) => id !== pointerId)?.[1];
    if (this.outline) {
      this.outline.push([x, y]);
      this.drawMarks();
    } else if (other) {
      const gap = ([fromX, fromY]) => Math.hypot(fromX - other[0], fromY - other[1]) || 1;
      this.camera.pan((x - last[0]) / 2, (y - last[1]) / 2);
      this.zoomBy(gap([x, y]) / gap(last), (x + other[0]) / 2, (y + other[1]) / 2);
    } else this.drag(x - last[0], y - last[1], buttons > 1);
  }

  release({ pointerId, pointerType, type }, spot) {
    if (!this.pointers.delete(pointerId)) return;
    const { outline, clickAt } = this;
    this.outline = this.clickAt = null;
    this.drawMarks();
    if (type === "pointercancel") return;
    if (clickAt) this.on.pick(this.pointAt(...spot, pointerType === "touch" ? TOUCH_REACH : HOVER_REACH));
    else if (outline) this.on.lasso(this.camera.within(this.shown, outline));
  }

  // The keys move the map under a cross at its middle, which points as the mouse would.
  key(event) {
    const { key, shiftKey, ctrlKey, metaKey, altKey } = event;
    if (ctrlKey || metaKey || altKey) return;
    const { camera } = this;
    const atCross = () => camera.nearest(this.shown, camera.width / 2, camera.height / 2);
    if (key in ARROWS) this.drag(...ARROWS[key].map((step) => step * (shiftKey ? 6 : 40)));
    else if (key in ZOOM_KEYS) this.zoomBy(ZOOM_KEYS[key]);
    else if (key === "0") this.look();
    else if (key === "Enter") this.on.pick(atCross());
    else if (key.toLowerCase() === "a") this.on.lasso(keep(this.shown, (point) => camera.sees(point)));
    else return;
    event.preventDefault();
    this.element.classList.add("by-keys");
    const point = key in ARROWS || key in ZOOM_KEYS ? atCross() : -1;
    if (point >= 0 && camera.sees(point)) this.hover(point, camera.x(point), camera.y(point));
    else this.on.hover(-1);
  }
}
