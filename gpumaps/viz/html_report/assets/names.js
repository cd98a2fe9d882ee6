// Which names belong on the map. Each is tied to a point, and the earlier ones matter more.
//
// First come the classes that colour the map, and the clusters. Zooming in gives finer clusters, then the keywords of
// small regions, and at last the names of single rows, or their thumbnails.

import { clamp, groupBy, keep } from "./arrays.js";
import { data, rowText } from "./data.js";
import { classCounts, clusterLayers, hasClasses, label, metadata } from "./layers.js";
import { state } from "./state.js";
import { keywords } from "./statistics.js";
import { hasImage } from "./thumbnails.js";

/** @import { Camera } from "./camera.js" */
/**
 * `drops` are the heights below its point at which it may stand, the best first.
 * @typedef {{kind: "class" | "region" | "row" | "image", point: number, text: string, color?: string,
 *   drops: number[]}} Name
 */

const FIRST_FINER_ZOOM = 1.5;
const MOST_NAMES = 150;
const MOST_SURVEYED = 40_000;
const MOST_ROWS_NAMED = 250;
const MOST_ROWS_PICTURED = 4000;
const AREA_OF_A_NAME = 32_000;
const FEWEST_NAMES = 12;
const FEWEST_OF_A_PART = 5;

// Squares that panning does not change.
/** @type {(camera: Camera, side: number) => (point: number) => number} */
function squareOf(camera, side) {
  const [left, top] = [camera.across[3], camera.down[3]];
  return (point) => Math.floor((camera.x(point) - left) / side) * 2 ** 26 + Math.floor((camera.y(point) - top) / side);
}

/** @type {(camera: Camera, points: number[]) => number} */
function middlePoint(camera, points) {
  const [x, y] = [camera.across, camera.down].map(
    (weights) => Float32Array.from(points, (point) => camera.along(weights, point)).sort()[points.length >> 1],
  );
  return camera.nearest(points, x, y);
}

/**
 * A class is named amid the places where it is common, unless it is scattered among others, or only a few of its rows
 * have strayed into view. Each of the `points` stands for `weight` rows.
 * @type {(camera: Camera, layer: Classes, points: Points, weight: number) => (Name & {code: number})[]}
 */
function classNames(camera, layer, points, weight) {
  /** @type {Map<number, number[][]>} */
  const strongholds = new Map();
  const [counts, sizes] = [classCounts(layer, points), classCounts(layer, state.shown)];
  for (const members of groupBy(points, squareOf(camera, points.length > 5000 ? 16 : 32)).values()) {
    for (const [code, own] of groupBy(members, (point) => layer.codes[point])) {
      const common = clamp((3 * counts[code + 1]) / points.length, 0.25, 0.5);
      if (code < 0 || own.length < common * members.length) continue;
      strongholds.get(code)?.push(own) ?? strongholds.set(code, [own]);
    }
  }
  /** @param {{code: number, members: number[]}} candidate */
  const deservesName = ({ code, members: { length } }) =>
    length >= Math.max(0.15 * counts[code + 1], data.nRows > 200 ? 3 : 1) &&
    (weight * length >= 0.15 * sizes[code + 1] || length >= Math.max(0.1 * points.length, 15));
  return [...strongholds]
    .map(([code, places]) => ({ code, members: places.flat() }))
    .filter(deservesName)
    .sort((a, b) => b.members.length - a.members.length)
    .slice(0, MOST_NAMES)
    .map(({ code, members }) => ({ kind: "class", code, text: layer.names[code], ...anchorAmid(camera, members) }));
}

/** @type {(camera: Camera, members: number[]) => {point: number, drops: number[]}} */
function anchorAmid(camera, members) {
  /** @param {number} center */
  const around = (center) =>
    members.filter((point) => Math.hypot(camera.x(point) - camera.x(center), camera.y(point) - camera.y(center)) < 70);
  // The middle of a class in several parts may be a stray between them.
  const fullest = [...groupBy(members, squareOf(camera, 100)).values()].reduce((a, b) => (b.length > a.length ? b : a));
  const middle = middlePoint(camera, members);
  const point = around(middle).length > 0.5 * fullest.length ? middle : middlePoint(camera, fullest);
  // A name would hide a small clump, so it stands above or below that.
  const heights = Float32Array.from(around(point), (member) => camera.y(member) - camera.y(point)).sort();
  const [above, below] = [0.05, 0.95].map((share) => heights[Math.floor(share * heights.length)]);
  const beside = [clamp(above, -30, 0) - 16, clamp(below, 0, 30) + 16, 0];
  const near = heights.length < 30 ? [-18, 18] : below - above < 50 ? beside : [0, -24, 24];
  return { point, drops: [...near, -46, 46] };
}

/** @type {(camera: Camera, points: Points, weight: number, taken: Set<string>) => Name[]} */
function regionNames(camera, points, weight, taken) {
  const side = (100 * camera.zoom) / 2 ** Math.floor(Math.log2(camera.zoom));
  const regions = [...groupBy(points, squareOf(camera, side)).values()].filter((members) => members.length >= 8);
  return regions
    .sort((a, b) => b.length - a.length)
    .flatMap((members) => {
      const words = keywords(members, weight)
        .slice(0, 4)
        .filter((word) => !taken.has(word))
        .slice(0, 2);
      for (const word of words) taken.add(word);
      if (!words.length) return [];
      return { kind: "region", text: words.join(", "), point: middlePoint(camera, members), drops: [-15, 15] };
    });
}

// A thumbnail's frame has the colour of the dot under it.
/** @type {(points: Points, colors: Uint8Array) => Name[]} */
function rowNames(points, colors) {
  if (points.length > (data.images ? MOST_ROWS_PICTURED : MOST_ROWS_NAMED)) return [];
  return [...points].flatMap((point) => {
    const color = state.layer ? `rgb(${colors.subarray(4 * point, 4 * point + 3)})` : undefined;
    if (data.images)
      return hasImage(point) ? /** @type {Name} */ ({ kind: "image", point, text: "", color, drops: [0] }) : [];
    return { kind: "row", text: rowText(point) || (data.ids?.[point] ?? ""), point, drops: [-13, 13] };
  });
}

/** A column with a class for nearly every row names no place. @param {Layer | null | undefined} layer */
const namesPlaces = (layer) => hasClasses(layer) && layer.names.length <= Math.max(data.nRows / 2, 20);

/** How many names of one kind the map takes before it is hard to see for them. @param {Camera} camera */
export const roomForNames = ({ width, height }) => Math.max((width * height) / AREA_OF_A_NAME, FEWEST_NAMES);

/**
 * The level of clusters to name, which may be beyond the last. Each doubling of the zoom goes on to the next level that
 * splits a cluster among the `points`.
 * @type {(camera: Camera, points: Points, main?: Classes) => number}
 */
function levelToName(camera, points, main) {
  let steps = Math.max(Math.floor(Math.log2((2 * camera.zoom) / FIRST_FINER_ZOOM)), 0);
  let level =
    main?.level ?? clusterLayers.findLastIndex(({ names }, at) => !at || names.length <= roomForNames(camera));
  // Beside the labels' names, those made of features would crowd the opening view.
  if (main && main.level === undefined && !data.words && steps-- === 0) return -1;
  const counts = clusterLayers.map(
    (layer) => classCounts(layer, points).filter((count) => count > FEWEST_OF_A_PART).length,
  );
  for (level = Math.max(level, 0); steps > 0; level++) {
    if (counts[level + 1] !== counts[level] || level >= counts.length) steps--;
  }
  return level;
}

// Single rows are of the `focus`.
/** @type {(camera: Camera, shown: Points, focus: Points, colors: Uint8Array) => Name[]} */
export function chooseNames(camera, shown, focus, colors) {
  const { layer } = state;
  const inView = keep(shown, (point) => camera.sees(point));
  const points = inView.subarray(0, MOST_SURVEYED);
  const weight = inView.length / points.length;
  /** A cluster's number says nothing, unless the legend has it too. @param {Classes} classes */
  const namesOf = (classes) =>
    classNames(camera, classes, points, weight).filter(
      ({ code }) =>
        classes === layer || classes.level === undefined || data.clusters?.levels[classes.level][code].isNamed,
    );
  /** @type {(classes: Classes) => Name[]} */
  const lesserNames = (classes) => namesOf(classes).map((name) => ({ ...name, kind: "region" }));

  const main = (layer ? [layer, label] : []).filter(hasClasses).find(namesPlaces);
  /** @type {Name[]} */
  const names = main ? namesOf(main).map((name) => ({ ...name, color: layer?.colors?.[name.code] })) : [];
  const [isZoomed, level] = [camera.zoom >= FIRST_FINER_ZOOM, levelToName(camera, points, main)];
  const clusters = clusterLayers[Math.min(level, clusterLayers.length - 1)];
  if (clusters && clusters !== main) names.push(...lesserNames(clusters));
  if (isZoomed && main) {
    // A finer column is one with more classes. A bare number, such as a year, would say nothing.
    const finer = [label, ...metadata]
      .filter(hasClasses)
      .filter(({ names, values }) => !values && names.length > main.names.length);
    names.push(...finer.filter(namesPlaces).slice(0, 3).flatMap(lesserNames));
  }
  if (data.words && level >= clusterLayers.length) {
    names.push(...regionNames(camera, points, weight, new Set(names.flatMap(({ text }) => text.split(", ")))));
  }
  const distinct = names.filter(({ text }, at) => names.findIndex((other) => other.text === text) === at);
  const rows = isZoomed ? rowNames(focus.length ? keep(focus, (point) => camera.sees(point)) : inView, colors) : [];
  return distinct.concat(rows).filter(({ kind, text }) => text || kind === "image");
}
