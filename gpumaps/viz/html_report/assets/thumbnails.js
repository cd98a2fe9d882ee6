// The rows' images, from the strips that thumbnails.py wrote.

import { keep } from "./arrays.js";
import { data } from "./data.js";
import { contextOf, make, newCanvas } from "./dom.js";
import { fromBase64 } from "./packing.js";

const { width, height, nChannels } = data.images ?? { width: 0, height: 0, nChannels: 0 };
const SIZE = width * height * nChannels;
const pixels = new Uint8Array((data.images?.rows.length ?? 0) * SIZE);

/** @type {Uint32Array | undefined} */
let total;

export async function decodeImages() {
  const context = contextOf(make("canvas", {}), { willReadFrequently: true });
  let to = 0;
  for (const strip of data.images?.strips.splice(0) ?? []) {
    const bitmap = await createImageBitmap(new Blob([fromBase64(strip)]));
    Object.assign(context.canvas, { width, height: bitmap.height });
    context.drawImage(bitmap, 0, 0);
    const rgba = context.getImageData(0, 0, width, bitmap.height).data;
    for (let from = 0; from < rgba.length; from += 4) {
      for (let channel = 0; channel < nChannels; channel++) pixels[to++] = rgba[from + channel];
    }
    bitmap.close();
  }
}

/** @param {number} point */
const placeOf = (point) => data.images?.places[point] ?? -1;
/** @param {number} point */
export const hasImage = (point) => placeOf(point) >= 0;

/** @param {(at: number) => number[]} colorAt Gives RGBA from the place of a pixel's first channel. */
function paint(colorAt) {
  const [picture, context] = [new ImageData(width, height), newCanvas(width, height)];
  for (let pixel = 0; pixel < width * height; pixel++) picture.data.set(colorAt(pixel * nChannels), 4 * pixel);
  context.putImageData(picture, 0, 0);
  return Object.assign(context.canvas, { className: Math.max(width, height) <= 16 ? "image blocky" : "image" });
}

/** @param {ArrayLike<number>} values */
function imageCanvas(values) {
  const step = nChannels === 3 ? 1 : 0;
  return paint((at) => [values[at], values[at + step], values[at + 2 * step], 255]);
}

/** @param {number} point */
export const thumbnail = (point) => imageCanvas(pixels.subarray(placeOf(point) * SIZE));

/** The sharpest picture of it that the page has. @param {number} point */
export function bestPicture(point) {
  const sharp = data.images?.sharp[placeOf(point)];
  return sharp
    ? make("img", { className: "image sharp", src: `data:image/webp;base64,${sharp}`, alt: "" })
    : thumbnail(point);
}

/** @param {Points} points */
function sumImages(points) {
  const sum = new Uint32Array(SIZE);
  for (const point of points) {
    for (let at = 0, from = placeOf(point) * SIZE; at < SIZE; at++) sum[at] += pixels[from++];
  }
  return sum;
}

/** Its mean image, the rest's, and where it is lighter (orange) or darker (blue). @param {Points} selection */
export function meanImages(selection) {
  const [pictured, all] = [keep(selection, hasImage), data.images?.rows];
  if (!all || pictured.length === 0 || pictured.length === all.length) return [];
  const [sum, whole] = [sumImages(pictured), (total ??= sumImages(all))];
  const own = Float32Array.from(sum, (value) => value / pictured.length);
  const rest = Float32Array.from(sum, (value, at) => (whole[at] - value) / (all.length - pictured.length));
  /** @param {number} at */
  const gap = (at) => own.subarray(at, at + nChannels).reduce((gaps, value, i) => gaps + value - rest[at + i], 0);
  const largest = own.reduce((most, _, at) => (at % nChannels ? most : Math.max(most, Math.abs(gap(at)))), 1);
  const difference = paint((at) => [
    ...(gap(at) > 0 ? [231, 99, 0] : [47, 128, 218]),
    (255 * Math.abs(gap(at))) / largest,
  ]);
  return [imageCanvas(own), imageCanvas(rest), difference];
}
