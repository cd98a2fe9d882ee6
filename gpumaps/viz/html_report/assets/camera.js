// Where points are on the screen, in CSS pixels from the map's top left corner.

import { clamp, keep, numberRange } from "./arrays.js";

/** @import { Placement } from "./placement.js" */

const TOOLS_HEIGHT = 50;

export class Camera {
  width = 1;
  height = 1;
  /** Two axes, or all three for a map that turns. */
  view = [0, 1];
  zoom = 1;
  scale = 1;
  center = [0, 0];
  yaw = 0.6;
  pitch = 0.4;
  /** The weights of a position's three numbers, and an offset. */
  across = [0, 0, 0, 0];
  down = [0, 0, 0, 0];

  /** @param {Placement} placement */
  constructor(placement) {
    this.placement = placement;
    this.positions = placement.positions;
  }

  get turns() {
    return this.view.length === 3;
  }

  /** @param {Placement} placement */
  show(placement) {
    Object.assign(this, { placement, positions: placement.positions });
    this.update();
  }

  look(view = this.view) {
    Object.assign(this, { view, zoom: 1, center: [0, 0], yaw: 0.6, pitch: 0.4 });
    this.update();
  }

  /** @param {number} width @param {number} height */
  resize(width, height) {
    Object.assign(this, { width: Math.max(width, 1), height: Math.max(height, 1) });
    this.update();
  }

  /** @param {number} dx @param {number} dy */
  pan(dx, dy) {
    this.center = [this.center[0] - dx / this.scale, this.center[1] + dy / this.scale];
    this.update();
  }

  /** @param {number} dx @param {number} dy */
  turn(dx, dy) {
    this.yaw += dx / 150;
    this.pitch = clamp(this.pitch + dy / 150, -Math.PI / 2, Math.PI / 2);
    this.update();
  }

  /** The spot at (x, y) stays where it is. @param {number} factor */
  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    this.pan(this.width / 2 - x, this.height / 2 - y);
    this.zoom = clamp(this.zoom * factor, this.placement.leastZoom, 1e5);
    this.update();
    this.pan(x - this.width / 2, y - this.height / 2);
  }

  /** Frames them, with the margins of the opening view. @param {Points} points */
  frame(points) {
    const [xs, ys] = [this.across, this.down].map((weights) =>
      numberRange(Float64Array.from(points, (point) => this.along(weights, point))),
    );
    this.pan((this.width - xs[0] - xs[1]) / 2, (this.height - ys[0] - ys[1]) / 2);
    this.zoomBy(this.fit(xs[1] - xs[0], ys[1] - ys[0]));
  }

  /** The scale at which such a box fills the map. @param {number} wide @param {number} high */
  fit(wide, high) {
    const { width, height } = this;
    const [roomAcross, roomDown] = [0.9 * width, clamp(height - 2 * TOOLS_HEIGHT, 0.5 * height, 0.88 * height)];
    return Math.min(roomAcross / (wide || 1e-3), roomDown / (high || 1e-3));
  }

  update() {
    const { view, width, height, center } = this;
    const { spans } = this.placement;
    const [sin, cos, rise] = [Math.sin(this.yaw), Math.cos(this.yaw), Math.sin(this.pitch)];
    const [right, up] = this.turns
      ? [
          [cos, -sin, 0],
          [sin * rise, cos * rise, Math.cos(this.pitch)],
        ]
      : view.map((chosen) => [0, 1, 2].map((axis) => Number(axis === chosen)));
    const [wide, high] = this.turns ? Array(2).fill(0.75 * Math.hypot(...spans)) : view.map((axis) => spans[axis]);
    const scale = (this.scale = this.zoom * this.fit(wide, high));
    this.across = [...right.map((weight) => scale * weight), width / 2 - scale * center[0]];
    this.down = [...up.map((weight) => -scale * weight), height / 2 + scale * center[1]];
  }

  /** @param {number[]} weights @param {number} point @param {ArrayLike<number>} positions */
  along(weights, point, positions = this.positions) {
    const at = 3 * point;
    return weights[0] * positions[at] + weights[1] * positions[at + 1] + weights[2] * positions[at + 2] + weights[3];
  }

  /** @param {number} point */
  x(point) {
    return this.along(this.across, point);
  }

  /** @param {number} point */
  y(point) {
    return this.along(this.down, point);
  }

  /** @param {number[]} spot Any coordinates in the map's own units. */
  locate(spot) {
    const position = this.placement.positionOf(spot);
    return [this.across, this.down].map((weights) => this.along(weights, 0, position));
  }

  /** @param {number} point */
  sees(point) {
    const x = this.x(point);
    if (x < 0 || x >= this.width) return false;
    const y = this.y(point);
    return y >= 0 && y < this.height;
  }

  /** The nearest within `reach`, or -1. @param {ArrayLike<number>} points @param {number} x @param {number} y */
  nearest(points, x, y, reach = Infinity) {
    let [best, least] = [-1, reach * reach];
    for (let i = 0; i < points.length; i++) {
      const dx = this.x(points[i]) - x;
      if (dx * dx > least) continue;
      const dy = this.y(points[i]) - y;
      if (dx * dx + dy * dy <= least) [best, least] = [points[i], dx * dx + dy * dy];
    }
    return best;
  }

  // Those inside it. Each line of pixels lists the sides that reach it.
  /** @param {Points} points @param {Spot[]} outline */
  within(points, outline) {
    /** @type {{x: number, y: number, lastY: number, slope: number}[][]} */
    const lines = Array.from({ length: Math.ceil(this.height) }, () => []);
    outline.forEach(([x, y], at) => {
      const [lastX, lastY] = outline[(at || outline.length) - 1];
      const side = { x, y, lastY, slope: (lastX - x) / (lastY - y) };
      const stop = Math.min(Math.max(y, lastY), lines.length - 1);
      for (let line = Math.max(Math.floor(Math.min(y, lastY)), 0); line <= stop; line++) lines[line].push(side);
    });
    return keep(points, (point) => {
      if (!this.sees(point)) return false;
      const x = this.x(point);
      const y = this.y(point);
      // By winding, so that an outline that runs on past its start leaves no hole.
      let winding = 0;
      for (const side of lines[Math.floor(y)]) {
        if (side.y > y !== side.lastY > y && x < side.x + side.slope * (y - side.y)) winding += side.y > y ? 1 : -1;
      }
      return winding !== 0;
    });
  }
}
