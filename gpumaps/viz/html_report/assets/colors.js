// What colours the map: the choices, and each point's colour.

import { clamp } from "./arrays.js";
import { data } from "./data.js";
import { byId, darkTheme, make, themeColor } from "./dom.js";
import { capitalize, counted } from "./format.js";
import {
  clusterLayers,
  featureLayer,
  hasClasses,
  hasNumbers,
  label,
  layerTitle,
  tagLayer,
  usualRange,
} from "./layers.js";
import { announce, on, state } from "./state.js";

const VIRIDIS = ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"];
const MOST_OPENING_CLUSTERS = 12;

/** @param {string} hex */
const toRgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));

// The darkest colours would be lost on a dark map.
export const rampColors = () => VIRIDIS.slice(darkTheme.matches ? 2 : 0);

/** Four bytes a point: red, green, blue and one unused. @param {Layer | null} layer */
export function pointColors(layer) {
  /** @param {number[]} rgb */
  const pixel = (rgb) => new Uint32Array(Uint8Array.of(...rgb, 255).buffer)[0];
  const colors = new Uint32Array(data.nRows).fill(pixel(toRgb(layer ? themeColor("missing") : data.palette[0])));
  if (hasClasses(layer)) {
    const pixels = new Map([...new Set(layer.colors)].map((hex) => [hex, pixel(toRgb(hex))]));
    const ofClass = layer.colors.map((hex) => pixels.get(hex) ?? 0);
    layer.codes.forEach((code, point) => code >= 0 && (colors[point] = ofClass[code]));
  } else if (hasNumbers(layer)) {
    const stops = rampColors().map(toRgb);
    const ramp = Array.from({ length: 256 }, (_, level) => {
      const place = (level / 255) * (stops.length - 1);
      return pixel(
        stops[Math.floor(place)].map((from, at) => from + (place % 1) * (stops[Math.ceil(place)][at] - from)),
      );
    });
    const { low, high } = usualRange(layer);
    layer.values.forEach((value, point) => {
      if (!Number.isNaN(value)) colors[point] = ramp[Math.round(255 * clamp((value - low) / (high - low || 1), 0, 1))];
    });
  }
  return new Uint8Array(colors.buffer);
}

/** @param {Layer} layer */
const keyOf = ({ role, name, level }) => (["metadata", "cluster"].includes(role) ? `${role}:${level ?? name}` : name);
const namedLayers = () => [...data.layers, tagLayer, ...clusterLayers, ...state.map.layers];

/** @param {string} choice A layer's key or a feature's number. A measure of quality is that of the present map. */
export function layerOf(choice) {
  if (/^\d+$/.test(choice)) return featureLayer(Number(choice));
  return namedLayers().find((layer) => keyOf(layer) === choice) ?? null;
}

// Lists the layers anew, and keeps the choice.
/** @type {(select: HTMLSelectElement, isForColor: boolean) => void} */
export function listLayers(select, isForColor) {
  /** @param {Layer} layer */
  const textOf = (layer) => {
    if (layer.role === "cluster" && clusterLayers.length > 1) return counted(layer.names?.length ?? 0, layer.name);
    return layer.role === "quality" ? capitalize(layer.name) : layerTitle(layer);
  };
  /** @param {Layer["role"][]} roles */
  const options = (...roles) =>
    namedLayers()
      .filter((layer) => roles.includes(layer.role) && (layer !== tagLayer || tagLayer.names.length))
      .map((layer) => new Option(textOf(layer), keyOf(layer)));
  const features = (data.features?.names ?? []).flatMap((name, at) =>
    isForColor || data.features?.columns[at].values ? new Option(name, String(at)) : [],
  );
  const groups = { Metadata: options("metadata"), Quality: options("quality"), Feature: features };
  const choice = select.value;
  select.replaceChildren(
    ...options("label", "tags", "cluster"),
    ...(isForColor ? [new Option("None", "none")] : []),
    ...Object.entries(groups).flatMap(([label, group]) => (group.length ? make("optgroup", { label }, ...group) : [])),
  );
  if ([...select.options].some(({ value }) => value === choice)) select.value = choice;
}

/** @param {string} choice */
export function colorBy(choice) {
  byId("color").value = choice;
  state.layer = layerOf(choice);
  announce("color");
}

export function connectColors() {
  const select = byId("color");
  const recolor = () => colorBy(select.value);
  select.onchange = darkTheme.onchange = recolor;
  on(["map", "tags"], () => {
    listLayers(select, true);
    recolor();
  });
  listLayers(select, true);
  const opening =
    label ?? clusterLayers.findLast(({ names }, level) => !level || names.length <= MOST_OPENING_CLUSTERS);
  colorBy(opening ? keyOf(opening) : "none");
}
