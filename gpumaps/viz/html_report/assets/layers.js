// The columns that colour, filter and describe the rows.

import { clamp, numberRange, quantiles } from "./arrays.js";
import { allPoints, data } from "./data.js";
import { capitalize, exactNumber, formatNumber, formatTime } from "./format.js";

const N_BINS = 40;

/** @param {Layer | null} [layer] @returns {layer is Classes} */
export const hasClasses = (layer) => Boolean(layer?.codes);
/** @param {Layer | null} [layer] @returns {layer is Scale} */
export const hasNumbers = (layer) => Boolean(layer?.values);

export const label = data.layers.find(({ role }) => role === "label");
export const metadata = data.layers.filter(({ role }) => role === "metadata");

/** tags.js keeps it up to date. A class is a set of tags. @type {Classes} */
export const tagLayer = {
  name: "tags",
  role: "tags",
  codes: new Int32Array(data.nRows).fill(-1),
  names: [],
  colors: [],
};

/** A layer for each level of the clusters, coarsest first. */
export const clusterLayers = data.clusters ? layersOfLevels(data.clusters) : [];

/** @type {(clusters: NonNullable<Data["clusters"]>) => Classes[]} */
function layersOfLevels({ kind, codes, levels }) {
  return levels
    .map((_, fromLast) => {
      const level = levels.length - 1 - fromLast;
      const parents = levels[level + 1]?.map(({ parent }) => parent);
      if (parents) codes = codes.map((code) => parents[code]);
      const [names, colors] = [levels[level].map(({ name }) => name), levels[level].map(({ color }) => color)];
      return /** @type {Classes} */ ({ name: kind, role: "cluster", level, codes, names, colors });
    })
    .reverse();
}

/** @param {number} code One of the codes of feature_summary.py. */
export const decode = (code) => (code * Math.abs(code)) / (127 * 127);

// A summarised feature gives estimates, which are no row's own value.
/** @type {(feature: number) => Scale} */
export function featureLayer(feature) {
  const { names, columns, summary } = /** @type {Features} */ (data.features);
  const [column, name] = [columns[feature], names[feature]];
  if (column.values) {
    const { values, rows } = column;
    const all = !rows
      ? values
      : values instanceof Float32Array
        ? new Float32Array(data.nRows)
        : new Float64Array(data.nRows);
    rows?.forEach((point, at) => (all[point] = values[at]));
    return { name, role: "feature", values: all };
  }
  const [{ cellOfPoint, centers, scales, means }, { place }] = [/** @type {Summary} */ (summary), column];
  const estimates = new Float64Array(data.nRows).map(
    (_, point) => centers[place] + scales[place] * decode(means[cellOfPoint[point] * centers.length + place]),
  );
  return { name, role: "feature", values: estimates, title: `${name} (estimate)`, isEstimate: true };
}

/** The features that are numbers, and not categories or words. */
export const numberFeatures = data.features?.isCategory.flatMap((isCategory, at) => (isCategory ? [] : at)) ?? [];
/** Those of which the page has each row's own value. */
export const exactFeatures = numberFeatures.filter((feature) => data.features?.columns[feature].values);

/** @type {Classes[] | undefined} */
let categories;

/** The columns of categories among the features, which come as one feature for each: "island=Dream" and so on. */
export function categoryLayers() {
  if (categories) return categories;
  /** @type {Map<string, Classes>} */
  const layers = new Map();
  const known = data.layers.map(layerTitle);
  data.features?.columns.forEach((column, at) => {
    const [, name, category] = /^(.*?)=(.*)$/s.exec(data.features?.names[at] ?? "") ?? [];
    if (!name || !column.values || !data.features?.isCategory[at] || known.includes(name)) return;
    const layer = layers.get(name) ?? {
      name,
      role: "feature",
      codes: new Int32Array(data.nRows).fill(-1),
      names: [],
      colors: [],
    };
    const code = layer.names.push(category) - 1;
    column.values.forEach((value, place) => value && (layer.codes[column.rows?.[place] ?? place] = code));
    layers.set(name, layer);
  });
  return (categories = [...layers.values()]);
}

/** @param {Layer} layer */
export const layerTitle = ({ name, role, title }) =>
  title ?? (["metadata", "feature"].includes(role) ? name : capitalize(name));

// A brief text may round, and then shows so.
/** @type {(layer: Layer, point: number, isBrief?: boolean) => string} */
export function layerText(layer, point, isBrief = false) {
  if (hasClasses(layer)) return layer.names[layer.codes[point]] ?? "";
  if (!layer.values || Number.isNaN(layer.values[point])) return "";
  const value = layer.values[point];
  if (layer.isTime) return formatTime(value);
  if (layer.role === "quality") return value.toFixed(2);
  const text = exactNumber(layer.values, point);
  if (!isBrief || text.length <= 10 || Number.isInteger(value)) return text;
  const rounded = Math.abs(value) >= 1e5 ? Math.round(value) : Number(value.toPrecision(5));
  return rounded === Number(text) ? text : `≈${rounded}`;
}

/** @type {(layer: Classes, code: number) => string} */
export const className = (layer, code) => layer.names[code] ?? "(none)";

// Place 0 is for points in no class, and `code + 1` for others.
/** @type {(layer: Classes, points: Points) => Int32Array} */
export function classCounts({ codes, names }, points) {
  const counts = new Int32Array(names.length + 1);
  for (let i = 0; i < points.length; i++) counts[codes[points[i]] + 1]++;
  return counts;
}

/** @param {Classes} layer */
export const classSizes = (layer) => (layer.counts ??= classCounts(layer, allPoints));

/** The codes that have rows: in their own order, or the largest first if many and uneven. @param {Classes} layer */
export function classesToList(layer) {
  const counts = classSizes(layer);
  const codes = [...layer.names.keys()].filter((code) => counts[code + 1]);
  const areUneven = numberRange(counts.subarray(1))[1] > (3 * data.nRows) / codes.length;
  if (codes.length > 40 && areUneven) codes.sort((a, b) => counts[b + 1] - counts[a + 1]);
  return counts[0] ? [...codes, -1] : codes;
}

// The range of a colour scale or histogram, without the outliers if they would take most of it.
/** @param {Scale} layer */
export function usualRange(layer) {
  if (layer.range) return layer.range;
  const [low, high] = numberRange(layer.values);
  const [from, to] = quantiles(layer.values, [0.005, 0.995]);
  const isCut = to > from && to - from < (high - low) / 3;
  return (layer.range = isCut ? { low: from, high: to, isCut } : { low, high, isCut });
}

// With the digits that the layer's range calls for.
/** @type {(layer: Scale, value: number) => string} */
export function scaleText(layer, value) {
  const { low, high } = usualRange(layer);
  return layer.isTime ? formatTime(Math.round(value)) : formatNumber(value, high - low);
}

// Each bin's count over the usual range, as a share of the most.
/** @type {(layer: Scale, points: Points) => number[]} */
export function histogram(layer, points) {
  const { low, high } = usualRange(layer);
  const [counts, width] = [new Int32Array(N_BINS), (high - low || 1) / N_BINS];
  for (const point of points) counts[clamp(Math.floor((layer.values[point] - low) / width), 0, N_BINS - 1)]++;
  const most = Math.max(...counts, 1);
  return Array.from(counts, (count) => count / most);
}
