// Rows as a CSV file.

import { data, rowNumber, rowText } from "./data.js";
import { download } from "./dom.js";
import { exactNumber } from "./format.js";
import {
  categoryLayers,
  clusterLayers,
  exactFeatures,
  featureLayer,
  label,
  layerText,
  metadata,
  tagLayer,
} from "./layers.js";
import { edits, formerLabel } from "./tags.js";

/** A spreadsheet runs a cell that starts with = + - or @, unless an apostrophe comes first. @param {string} text */
function csvText(text) {
  const isNumber = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text);
  const safe = /^(\s*[=+\-@]|[\t\r\n])/.test(text) && !isNumber ? `'${text}` : text;
  return isNumber || /^\w*$/.test(safe) ? safe : `"${safe.replaceAll('"', '""')}"`;
}

/** @typedef {[name: string, cell: (point: number) => string]} Column */

/** The caller's own, under their own names. @returns {Column[]} */
function givenColumns() {
  const { ids, texts } = data;
  /** @type {Column[]} */
  const columns = ids ? [[data.idName, (point) => ids[point]]] : [];
  for (const layer of label ? [label, ...metadata] : metadata) {
    columns.push([
      layer.title ?? layer.name,
      (point) => (layer === label ? formerLabel(point) : null) ?? layerText(layer, point),
    ]);
  }
  if (texts) columns.push([texts.name, rowText]);
  const names = columns.map(([name]) => name);
  for (const layer of [...categoryLayers(), ...exactFeatures.map(featureLayer)]) {
    if (!names.includes(layer.name)) columns.push([layer.name, (point) => layerText(layer, point)]);
  }
  return columns;
}

/** @returns {Column[]} */
function addedColumns() {
  /** @type {Column[]} */
  const columns = data.maps.flatMap(({ name, axes }) =>
    axes.map(
      (axis, at) =>
        /** @type {Column} */ ([
          `${name && data.maps.length > 1 ? `${name} ` : ""}z${at + 1}`,
          (point) => exactNumber(axis, point),
        ]),
    ),
  );
  /** @param {number} point */
  const path = (point) => {
    const names = clusterLayers.map((layer) => layerText(layer, point));
    return names.filter((name, level) => name !== names[level - 1]).join(" > ");
  };
  if (data.clusters) columns.push([data.clusters.kind, path]);
  if (edits.now.tags.size) columns.push(["tags", (point) => layerText(tagLayer, point)]);
  if (edits.now.labels.size)
    columns.push(["new_label", (point) => (label && formerLabel(point) !== null ? layerText(label, point) : "")]);
  return columns;
}

/** @type {(points: Points, name: string) => void} */
export function downloadRows(points, name) {
  /** @type {Map<string, Column[1]>} */
  const columns = new Map([["row", (/** @type {number} */ point) => String(rowNumber(point))]]);
  for (const [title, cell] of [...givenColumns(), ...addedColumns()]) {
    let free = title;
    for (let repeat = 1; columns.has(free); repeat++) free = `${title}.${repeat}`;
    columns.set(free, cell);
  }
  const cells = [...columns.values()];
  const lines = Array.from(points, (point) => `${cells.map((cell) => csvText(cell(point))).join(",")}\r\n`);
  // The byte-order mark tells Excel that the file is UTF-8.
  download(new Blob([`\ufeff${[...columns.keys()].map(csvText).join(",")}\r\n`, ...lines], { type: "text/csv" }), name);
}
