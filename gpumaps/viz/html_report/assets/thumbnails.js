// The rows' images, from the strips that thumbnails.py wrote.

import { fromBase64, make } from "./data.js";

export async function decodeImages(images) {
  const { strips, width, height, nChannels, rows } = images;
  images.size = width * height * nChannels;
  const pixels = (images.pixels = new Uint8Array(rows.length * images.size));
  const context = make("canvas", {}).getContext("2d", { willReadFrequently: true });
  let to = 0;
  for (const strip of strips.splice(0)) {
    const bitmap = await createImageBitmap(new Blob([fromBase64(strip)]));
    Object.assign(context.canvas, { width, height: bitmap.height });
    context.drawImage(bitmap, 0, 0);
    const rgba = context.getImageData(0, 0, width, bitmap.height).data;
    for (let from = 0; from < rgba.length; from += 4) {
      for (let channel = 0; channel < nChannels; channel++) pixels[to++] = rgba[from + channel];
    }
    bitmap.close();
  }
  images.total = sumImages(images, rows).sum;
}

export const hasImage = ({ images }, point) => images?.places[point] >= 0;

// `colorAt` gives [red, green, blue, opacity] from the place of a pixel's first channel.
function paint({ width, height, nChannels }, colorAt) {
  const picture = new ImageData(width, height);
  for (let pixel = 0; pixel < width * height; pixel++) picture.data.set(colorAt(pixel * nChannels), 4 * pixel);
  const canvas = make("canvas", { width, height, className: Math.max(width, height) <= 16 ? "image blocky" : "image" });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

function imageCanvas(images, values) {
  const step = images.nChannels === 3 ? 1 : 0;
  return paint(images, (at) => [values[at], values[at + step], values[at + 2 * step], 255]);
}

export function thumbnail({ images }, point) {
  return imageCanvas(images, images.pixels.subarray(images.places[point] * images.size));
}

function sumImages({ pixels, places, size }, points) {
  const sum = new Uint32Array(size);
  let count = 0;
  for (const point of points) {
    if (places[point] < 0) continue;
    count++;
    for (let at = 0, from = places[point] * size; at < size; at++) sum[at] += pixels[from++];
  }
  return { sum, count };
}

// The selection's mean image, the rest's, and where the selection is lighter (orange) or darker (blue).
export function meanImages(images, selection) {
  const { sum, count } = sumImages(images, selection);
  if (count === 0 || count === images.rows.length) return [];
  const own = Float32Array.from(sum, (value) => value / count);
  const rest = Float32Array.from(sum, (value, at) => (images.total[at] - value) / (images.rows.length - count));
  const gap = (at) => own.subarray(at, at + images.nChannels).reduce((all, value, i) => all + value - rest[at + i], 0);
  const largest = own.reduce((most, _, at) => (at % images.nChannels ? most : Math.max(most, Math.abs(gap(at)))), 1);
  const difference = paint(images, (at) => {
    const tint = gap(at) > 0 ? [231, 99, 0] : [47, 128, 218];
    return [...tint, (255 * Math.abs(gap(at))) / largest];
  });
  return [imageCanvas(images, own), imageCanvas(images, rest), difference];
}
