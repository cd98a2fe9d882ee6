// What marks a selection, and which of its rows are typical.

import { clamp, joined, keep, maskOf, sortedBy } from "./arrays.js";
import { data, neighborsOf } from "./data.js";
import { decode } from "./layers.js";

/** @typedef {{mean: number, variance: number}} Moments */

// Of each feature, over `counts[cell]` points from each cell.
/** @type {(summary: Summary, counts: Int32Array) => Moments[]} */
function summaryMoments({ centers, scales, means, spreads }, counts) {
  const width = centers.length;
  const [sums, squares] = [new Float64Array(width), new Float64Array(width)];
  let total = 0;
  for (let cell = 0; cell < counts.length; cell++) {
    const count = counts[cell];
    if (count === 0) continue;
    total += count;
    for (let place = 0, at = cell * width; place < width; place++, at++) {
      const mean = decode(means[at]);
      const spread = decode(spreads[at]);
      sums[place] += count * mean;
      squares[place] += count * (mean * mean + spread * spread);
    }
  }
  return Array.from(sums, (sum, place) => ({
    mean: centers[place] + (scales[place] * sum) / total,
    variance: scales[place] ** 2 * Math.max(squares[place] / total - (sum / total) ** 2, 0),
  }));
}

/**
 * An exact feature's moments on each side: 0 for the rest, and 1 for the selection.
 * @type {(column: {values: Floats, rows: Points | null}, sideOfPoint: Uint8Array, sizes: number[]) => Moments[]}
 */
function exactMoments({ values, rows }, sideOfPoint, sizes) {
  // Each side is measured from one of its own values, so that an offset costs no digits and a constant has no spread.
  const origins = [0, 1].map((side) => (rows ? 0 : values[sideOfPoint.indexOf(side)]));
  const [sums, squares] = [new Float64Array(2), new Float64Array(2)];
  for (let at = 0; at < values.length; at++) {
    const side = sideOfPoint[rows ? rows[at] : at];
    const gap = values[at] - origins[side];
    sums[side] += gap;
    squares[side] += gap * gap;
  }
  return sizes.map((size, side) => ({
    mean: origins[side] + sums[side] / size,
    variance: Math.max(squares[side] / size - (sums[side] / size) ** 2, 0),
  }));
}

/**
 * The effect size and the orders are those of analysis/description/; the browser tests hold the two together.
 * @type {(gap: number, variance: number, restVariance: number) => number}
 */
function effectSize(gap, variance, restVariance) {
  const spread = Math.sqrt((variance + restVariance) / 2 + (gap / data.largestEffect) ** 2);
  return spread > 0 ? gap / spread : 0;
}

/** @type {(features: Features, selection: Points) => Mark[]} */
export function topFeatures(features, selection) {
  const { summary, columns } = features;
  const sideOfPoint = maskOf(selection, data.nRows);
  const counts = [0, 1].map(() => new Int32Array(summary?.nCells ?? 0));
  summary?.cellOfPoint.forEach((cell, point) => counts[sideOfPoint[point]][cell]++);
  const summarized = summary ? counts.map((ofSide) => summaryMoments(summary, ofSide)) : [];
  const effects = columns.map((column, at) => {
    const [rest, own] = column.values
      ? exactMoments(column, sideOfPoint, [data.nRows - selection.length, selection.length])
      : summarized.map((ofSide) => ofSide[column.place]);
    const effect = effectSize(own.mean - rest.mean, own.variance, rest.variance);
    const comesLast = Number(effect === 0 || (effect < 0 && features.zeroIsAbsent[at]));
    return { name: features.names[at], effect, comesLast, mean: own.mean, restMean: rest.mean };
  });
  return effects
    .sort((a, b) => a.comesLast - b.comesLast || Math.abs(b.effect) - Math.abs(a.effect))
    .slice(0, data.nTopFeatures);
}

/** @type {(words: Words, points: Iterable<number>) => {counts: Int32Array, nTexts: number}} */
function countWords({ names, starts, found, places }, points) {
  const counts = new Int32Array(names.length);
  let nTexts = 0;
  for (const point of points) {
    const place = places[point];
    if (place < 0) continue;
    nTexts++;
    for (let at = starts[place]; at < starts[place + 1]; at++) counts[found[at]]++;
  }
  return { counts, nTexts };
}

/** If they are a sample, `weight` says how many rows each stands for. @param {Iterable<number>} points */
export function keywords(points, weight = 1) {
  const { words } = data;
  if (!words) return [];
  words.totals ??= countWords(words, words.rows).counts;
  const { counts, nTexts } = countWords(words, points);
  const nRest = Math.max(words.rows.length - weight * nTexts, 1);
  const marks = [];
  for (let word = 0; word < counts.length; word++) {
    if (counts[word] < Math.max(words.fewestSharing, words.leastShare * nTexts)) continue;
    const [own, rest] = [counts[word] / nTexts, clamp((words.totals[word] - weight * counts[word]) / nRest, 0, 1)];
    const effect = effectSize(own - rest, own * (1 - own), rest * (1 - rest));
    if (effect >= words.smallEffect) marks.push({ word, effect });
  }
  const found = marks.sort((a, b) => b.effect - a.effect).map(({ word }) => words.names[word]);
  const singulars = found.map((word) => word.replace(new RegExp(words.ending), ""));
  return found.filter((_, place) => singulars.indexOf(singulars[place]) === place).slice(0, data.nTopFeatures);
}

/**
 * Each point's squared distance from their mean, in the sketch of neighborhoods.py.
 * @type {(sketch: NonNullable<Data["sketch"]>, points: Points) => Float64Array}
 */
function squaresFromMean({ codes, width, places }, points) {
  const mean = new Float64Array(width);
  for (const point of points) {
    // The last number is the length of what the sketch leaves out, which has no mean.
    for (let axis = 0, at = places[point] * width; axis < width - 1; axis++) mean[axis] += codes[at++] / points.length;
  }
  return Float64Array.from(points, (point) => {
    let sum = 0;
    for (let axis = 0, at = places[point] * width; axis < width; axis++) sum += (codes[at++] - mean[axis]) ** 2;
    return sum;
  });
}

/**
 * The rows nearest to the selection's mean or, without a sketch, those that most of the others have as a neighbour.
 * @param {Points} selection
 */
export function mostTypicalFirst(selection) {
  const { sketch } = data;
  if (!sketch) {
    const votes = new Int32Array(data.nRows);
    for (const point of selection) for (const other of neighborsOf(point) ?? []) votes[other]--;
    return sortedBy(
      selection,
      selection.map((point) => votes[point]),
    );
  }
  const known = keep(selection, (point) => sketch.places[point] >= 0);
  return joined(
    sortedBy(known, squaresFromMean(sketch, known)),
    keep(selection, (point) => sketch.places[point] < 0),
  );
}
