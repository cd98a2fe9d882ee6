// A map's points at a standard size, so that maps of any scale can be shown in turn, and moved between.

import { keep, numberRange, quantiles, randomNumbers } from "./arrays.js";
import { allPoints, data } from "./data.js";

/**
 * `positions` has three numbers a point, from -0.5 to 0.5 but for the `strays`; `spans` has each axis's extent.
 * @typedef {{positions: Float32Array, spans: number[], strays: Points, leastZoom: number,
 *   positionOf(spot: number[]): number[]}} Placement
 */

/** @type {WeakMap<MapData, Placement>} */
const placements = new WeakMap();

/** Each one's range, without a few far points if they would shrink all the others. @param {Float32Array[]} axes */
function bulkRanges(axes) {
  const bulk = axes.map((values) => {
    const [from, to] = quantiles(values, [0.005, 0.995]);
    const reach = (to - from) / 4;
    return numberRange(values, from - reach, to + reach);
  });
  const whole = axes.map((values) => numberRange(values));
  /** @param {number[][]} ranges */
  const size = (ranges) => Math.hypot(...ranges.map(([low, high]) => high - low));
  return size(bulk) > 0 && size(bulk) < 0.75 * size(whole) ? bulk : whole;
}

/** @type {(map: MapData) => Placement} */
function place({ axes: given, turn, isPartial }) {
  /** @type {(weights: number[], valueAt: (axis: number) => number) => number} */
  const weighted = (weights, valueAt) => weights.reduce((sum, weight, axis) => sum + weight * valueAt(axis), 0);
  const axes =
    turn?.map((weights) => given[0].map((_, point) => weighted(weights, (axis) => given[axis][point]))) ?? given;
  const ranges = bulkRanges(isPartial ? axes.map((values) => values.filter((value) => !Number.isNaN(value))) : axes);
  const strays = keep(allPoints, (point) =>
    ranges.some((range, axis) => axes[axis][point] < range[0] || axes[axis][point] > range[1]),
  );
  const unit = Math.max(...ranges.map(([low, high]) => high - low)) || 1;
  const middle = ranges.map(([low, high]) => (low + high) / 2);
  const positions = new Float32Array(3 * data.nRows);
  axes.forEach((values, axis) =>
    values.forEach((value, point) => (positions[3 * point + axis] = (value - middle[axis]) / unit)),
  );
  // A 1-D map gets a random height, so that its dots do not hide each other.
  const random = randomNumbers();
  if (axes.length === 1) for (let at = 1; at < positions.length; at += 3) positions[at] = 0.3 * (random() - 0.5);
  const [low, high] = numberRange(positions);
  return {
    positions,
    strays,
    spans: [0, 1, 2].map((axis) => (ranges[axis] ? (ranges[axis][1] - ranges[axis][0]) / unit : 0.3)),
    leastZoom: strays.length ? 0.02 / (high - low) : 0.25,
    positionOf(spot) {
      const turned = turn?.map((weights) => weighted(weights, (axis) => spot[axis] ?? 0)) ?? spot;
      return [0, 1, 2].map((axis) => (turned[axis] - middle[axis]) / unit || 0);
    },
  };
}

/** It is worked out when it is first shown, so that many maps open as quickly as one. @param {MapData} map */
export function placementOf(map) {
  const placement = placements.get(map) ?? place(map);
  placements.set(map, placement);
  return placement;
}

// A point that one map lacks stays still.
/** @type {(from: Placement, to: Placement, share: number) => Placement} */
export function between(from, to, share) {
  if (share <= 0 || share >= 1) return share <= 0 ? from : to;
  const positions = new Float32Array(from.positions.length);
  for (let at = 0; at < positions.length; at++) {
    const a = from.positions[at];
    const b = to.positions[at];
    positions[at] = Number.isNaN(a) ? b : Number.isNaN(b) ? a : a + share * (b - a);
  }
  const spans = from.spans.map((span, axis) => span + share * (to.spans[axis] - span));
  return { ...(share < 0.5 ? from : to), positions, spans };
}
