// Where points are on the screen, in CSS pixels from the map's top left corner.

import { clamp, keep, numberRange, quantiles } from "./data.js";

const TOOLS_HEIGHT = 50;

export function randomNumbers() {
  let seed = 1;
  return () => (seed = (seed * 48271) % 2147483647) / 2147483647;
}

// Each axis's range, without a few far points if they would shrink all the others.
function bulkRanges(axes) {
  const bulk = axes.map((values) => {
    const [from, to] = quantiles(values, [0.005, 0.995]);
    const reach = (to - from) / 4;
    return numberRange(values, from - reach, to + reach);
  });
  const whole = axes.map((values) => numberRange(values));
  const size = (ranges) => Math.hypot(...ranges.map(([low, high]) => high - low));
  return size(bulk) > 0 && size(bulk) < 0.75 * size(whole) ? bulk : whole;
}

export class Camera {
  constructor(axes, points) {
    const ranges = bulkRanges(axes);
    this.strays = keep(points, (point) =>
      ranges.some((range, axis) => axes[axis][point] < range[0] || axes[axis][point] > range[1]),
    );
    this.middle = ranges.map(([low, high]) => (low + high) / 2);
    this.unit = Math.max(...ranges.map(([low, high]) => high - low)) || 1;
    this.spans = [0, 1, 2].map((axis) => (ranges[axis] ? (ranges[axis][1] - ranges[axis][0]) / this.unit : 0.3));
    // Three numbers a point, from -0.5 to 0.5 but for the strays.
    // A 1-D map gets a random height, so that its dots do not hide each other.
    const positions = (this.positions = new Float32Array(3 * axes[0].length));
    axes.forEach((values, axis) =>
      values.forEach((value, point) => (positions[3 * point + axis] = this.scaled(value, axis))),
    );
    const random = randomNumbers();
    if (axes.length === 1) for (let at = 1; at < positions.length; at += 3) positions[at] = 0.3 * (random() - 0.5);
    const [low, high] = numberRange(positions);
    Object.assign(this, { width: 1, height: 1, leastZoom: this.strays.length ? 0.02 / (high - low) : 0.25 });
    this.look([0, 1]);
  }

  scaled(value, axis) {
    return (value - this.middle[axis]) / this.unit;
  }

  // `view` lists two axes, or all three for a map that turns.
  look(view = this.view) {
    Object.assign(this, { view, turns: view.length === 3, zoom: 1, center: [0, 0], yaw: 0.6, pitch: 0.4 });
    this.update();
  }

  resize(width, height) {
    Object.assign(this, { width: Math.max(width, 1), height: Math.max(height, 1) });
    this.update();
  }

  pan(dx, dy) {
    this.center = [this.center[0] - dx / this.scale, this.center[1] + dy / this.scale];
    this.update();
  }

  turn(dx, dy) {
    this.yaw += dx / 150;
    this.pitch = clamp(this.pitch + dy / 150, -Math.PI / 2, Math.PI / 2);
    this.update();
  }

  // The spot at (x, y) stays where it is.
  zoomBy(factor, x = this.width / 2, y = this.height / 2) {
    this.pan(this.width / 2 - x, this.height / 2 - y);
    this.zoom = clamp(this.zoom * factor, this.leastZoom, 1e5);
    this.update();
    this.pan(x - this.width / 2, y - this.height / 2);
  }

  // Frames the `points`, with the margins of the opening view.
  frame(points) {
    const [xs, ys] = ["x", "y"].map((axis) => numberRange(Float64Array.from(points, (point) => this[axis](point))));
    this.pan((this.width - xs[0] - xs[1]) / 2, (this.height - ys[0] - ys[1]) / 2);
    this.zoomBy(this.fit(xs[1] - xs[0], ys[1] - ys[0]));
  }

  // The scale at which a box fills the map.
  fit(wide, high) {
    const { width, height } = this;
    const [roomAcross, roomDown] = [0.9 * width, clamp(height - 2 * TOOLS_HEIGHT, 0.5 * height, 0.88 * height)];
    return Math.min(roomAcross / (wide || 1e-3), roomDown / (high || 1e-3));
  }

  // `across` and `down` each hold the weights of a position's three numbers, and an offset.
  update() {
    const { view, width, height, spans, center } = this;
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

  along(weights, point, positions = this.positions) {
    const at = 3 * point;
    return weights[0] * positions[at] + weights[1] * positions[at + 1] + weights[2] * positions[at + 2] + weights[3];
  }

  x(point) {
    return this.along(this.across, point);
  }

  y(point) {
    return this.along(this.down, point);
  }

  // The same for any coordinates in the map's own units.
  locate(spot) {
    const position = [0, 1, 2].map((axis) => (axis < spot.length ? this.scaled(spot[axis], axis) : 0));
    return [this.across, this.down].map((weights) => this.along(weights, 0, position));
  }

  sees(point) {
    const x = this.x(point);
    if (x < 0 || x >= this.width) return false;
    const y = this.y(point);
    return y >= 0 && y < this.height;
  }

  // The nearest of the points within `reach` of (x, y), or -1.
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

  // The points inside an outline of [x, y] corners. Each line of pixels lists the sides that reach it.
  within(points, outline) {
    const lines = Array.from({ length: Math.ceil(this.height) }, () => []);
    outline.forEach(([x, y], at) => {
      const [lastX, lastY] = outline.at(at - 1);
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
