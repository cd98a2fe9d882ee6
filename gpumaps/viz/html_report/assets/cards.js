// A row as a card: in the panel when it is open, and in the tooltip.

import { data, rowName, rowNumber, rowText } from "./data.js";
import { byId, dot, fill, make, quiet } from "./dom.js";
import { shorten } from "./format.js";
import {
  clusterLayers,
  exactFeatures,
  featureLayer,
  hasClasses,
  label,
  layerText,
  layerTitle,
  metadata,
  numberFeatures,
  tagLayer,
} from "./layers.js";
import { state } from "./state.js";
import { bestPicture, hasImage } from "./thumbnails.js";

const MOST_TOOLTIP_FIELDS = 12;

/** @type {Layer[] | undefined} */
let fewNumbers;

/** The columns to show for a row. A few numbers count as such, and one that colours. @param {Layer | null} colored */
export function rowColumns(colored) {
  fewNumbers ??= numberFeatures.length > data.fewNumbers ? [] : exactFeatures.map(featureLayer);
  const own = colored?.isEstimate || colored?.role === "cluster" ? null : colored;
  const layers = [...new Set([label, own, tagLayer.names.length ? tagLayer : null, ...metadata])].flatMap(
    (one) => one ?? [],
  );
  const titles = layers.map(layerTitle);
  return [...layers, ...fewNumbers.filter(({ name }) => !titles.includes(name))];
}

/** @type {(layer: Layer, point: number, isBrief?: boolean) => HTMLElement} */
export function cellOf(layer, point, isBrief = true) {
  const swatch = hasClasses(layer) && layer === state.layer && dot(layer.colors[layer.codes[point]]);
  return make("span", { dir: "auto" }, swatch, shorten(layerText(layer, point, isBrief), isBrief ? 120 : 1000));
}

/** @type {(point: number, isBrief: boolean) => Child[]} */
export function rowCard(point, isBrief) {
  const cluster = state.layer?.role === "cluster" ? state.layer : clusterLayers.at(-1);
  const isNamed = hasClasses(cluster) && data.clusters?.levels[cluster.level ?? 0][cluster.codes[point]]?.isNamed;
  const clusters = cluster && (isNamed || !isBrief || cluster === state.layer) ? [cluster] : [];
  const columns = [...rowColumns(state.layer), ...clusters].filter((layer) => layerText(layer, point));
  const fields = columns.slice(0, isBrief ? MOST_TOOLTIP_FIELDS : Infinity);
  // A bare number over a picture of a digit would be taken for its label.
  const [name, text] = [rowName(point).replace(/^\d+$/, "Id $&"), rowText(point)];
  const heading = [
    make("b", { dir: "auto" }, shorten(name, 120)),
    " ",
    data.ids?.[point] && quiet(`Row ${rowNumber(point)}`),
  ];
  const cells = fields.flatMap((layer) => [
    make("dt", { title: layerTitle(layer) }, layerTitle(layer)),
    make("dd", {}, cellOf(layer, point, isBrief)),
  ]);
  return [
    hasImage(point) && bestPicture(point),
    make(
      "div",
      { className: "facts" },
      make("div", { className: "heading" }, ...heading),
      text && make("p", { className: "text", dir: "auto" }, isBrief ? shorten(text, 300) : text),
      make("dl", {}, ...cells),
      fields.length < columns.length && quiet(`Click for ${columns.length - fields.length} more.`),
    ),
  ];
}

/** @type {(point: number) => void} */
let onHover = () => {};

/** @param {(point: number) => void} listener */
export const followHover = (listener) => (onHover = listener);

/**
 * Shows a row's tooltip beside (x, y) and within an `area`, or with -1 hides it.
 * @type {(point: number, x?: number, y?: number, area?: DOMRect) => void}
 */
export function hover(point, x = 0, y = 0, area = document.body.getBoundingClientRect()) {
  const tooltip = byId("tooltip");
  onHover(point);
  if (tooltip.dataset.row !== String(point)) fill("tooltip", ...(point < 0 ? [] : rowCard(point, true)));
  tooltip.dataset.row = String(point);
  if (point < 0) return;
  /** @type {(at: number, size: number, from: number, to: number) => number} */
  const beside = (at, size, from, to) =>
    Math.max(Math.min(at + 16 + size < to ? at + 16 : at - 16 - size, to - size - 4), from + 4);
  const [left, top] = [
    beside(x, tooltip.offsetWidth, area.left, area.right),
    beside(y, tooltip.offsetHeight, area.top, area.bottom),
  ];
  tooltip.style.translate = `${left}px ${top}px`;
}
