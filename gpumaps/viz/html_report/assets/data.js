// The data that page_data.py wrote into the page, and the simplest questions about a row.

import { keep, maskOf } from "./arrays.js";
import { byId } from "./dom.js";
import { unpack } from "./packing.js";

/** @type {Data} */
export const data = await unpack(JSON.parse(byId("data").textContent));
export const allPoints = new Int32Array(data.nRows).map((_, point) => point);

for (const part of [data.images, data.texts, data.words, data.neighbors, data.sketch]) {
  if (!part) continue;
  part.places = new Int32Array(data.nRows).fill(-1);
  part.rows.forEach((point, place) => (part.places[point] = place));
}
if (data.features) data.features.columns = featureColumns(data.features);

// Undoes exact_features.py.
/** @type {(features: Features) => FeatureColumn[]} */
function featureColumns({ exact: { arrays, columns } }) {
  const used = { f4: 0, f8: 0, i4: 0, summary: 0 };
  return columns.map((column) => {
    if (!column) return { place: used.summary++ };
    const [dtype, count] = column;
    const rows = count < data.nRows ? arrays.i4.subarray(used.i4, (used.i4 += count)) : null;
    return { values: arrays[dtype].subarray(used[dtype], (used[dtype] += count)), rows };
  });
}

// Those of the `points` that are among the `others`.
/** @type {(points: Points, others: Points) => Points} */
export function keepAmong(points, others) {
  if (others.length === data.nRows) return points;
  const isAmong = maskOf(others, data.nRows);
  return keep(points, (point) => isAmong[point]);
}

/** What came from outside the page, as points in rising order. @param {Iterable<unknown>} given */
export function asPoints(given) {
  const isGiven = new Uint8Array(data.nRows);
  for (const point of given) if (typeof point === "number") isGiven[point] = 1;
  return keep(allPoints, (point) => isGiven[point]);
}

/** Its number in the file, if the rows came from one, and else its position. @param {number} point */
export const rowNumber = (point) => data.rowNumbers?.[point] ?? point;
/** @param {number} point */
export const rowName = (point) => data.ids?.[point] || `Row ${rowNumber(point)}`;
/** @param {number} point */
export const rowText = (point) => data.texts?.texts[data.texts.places[point]] ?? "";

/** Its nearest rows in the data, nearest first; null if the page does not hold them. @param {number} point */
export function neighborsOf(point) {
  const { lists, places, k } = data.neighbors;
  if (!(places[point] >= 0)) return null;
  return lists.subarray(places[point] * k, (places[point] + 1) * k).filter((other) => other >= 0);
}
