// Reads the data that page_data.py wrote into the page. A point is a row's position, from 0.

const ARRAY_TYPES = { i1: Int8Array, i2: Int16Array, i4: Int32Array, f4: Float32Array, f8: Float64Array };

export function fromBase64(base64) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(base64);
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

// Undoes packing.py.
async function inflate({ dtype, deflated }) {
  const response = new Response(
    new Blob([fromBase64(deflated)]).stream().pipeThrough(new DecompressionStream("deflate")),
  );
  if (dtype === "json") return response.json();
  const planes = new Uint8Array(await response.arrayBuffer());
  const size = ARRAY_TYPES[dtype].BYTES_PER_ELEMENT;
  const bytes = new Uint8Array(planes.length);
  for (let plane = 0, from = 0; plane < size; plane++) {
    for (let to = plane; to < bytes.length; to += size) bytes[to] = planes[from++];
  }
  return new ARRAY_TYPES[dtype](bytes.buffer);
}

async function unpack(value) {
  if (value === null || typeof value !== "object") return value;
  if ("deflated" in value) return inflate(value);
  for (const key of Object.keys(value)) {
    if (typeof value[key] === "object") value[key] = await unpack(value[key]);
  }
  return value;
}

export async function loadData() {
  const element = document.getElementById("data");
  const data = await unpack(JSON.parse(element.textContent));
  // These may hold only some `rows`. `places` gives each point's place among them, or -1.
  for (const part of [data.images, data.texts, data.words, data.neighbors, data.sketch]) {
    if (!part) continue;
    part.places = new Int32Array(data.nRows).fill(-1);
    part.rows.forEach((point, place) => (part.places[point] = place));
  }
  if (data.features) data.features.columns = featureColumnsOf(data.features, data.nRows);
  data.label = data.layers.find(({ role }) => role === "label");
  data.group = data.layers.find(({ role }) => role === "group");
  data.columns = data.layers.filter(({ role }) => role !== "quality");
  data.points = new Int32Array(data.nRows).map((_, point) => point);
  return data;
}

// Undoes exact_features.py. A feature has `values`, of all points or of its `rows`; or else a `place` in the summary.
function featureColumnsOf({ exact: { arrays, columns } }, nRows) {
  const used = { f4: 0, f8: 0, i4: 0, summary: 0 };
  const take = (dtype, count) => arrays[dtype].subarray(used[dtype], (used[dtype] += count));
  return columns.map((column) =>
    column
      ? { values: take(...column), rows: column[1] < nRows ? take("i4", column[1]) : null }
      : { place: used.summary++ },
  );
}

// Far quicker than a typed array's own filter.
export function keep(points, test) {
  const kept = new Int32Array(points.length);
  let count = 0;
  for (let i = 0; i < points.length; i++) if (test(points[i])) kept[count++] = points[i];
  return kept.slice(0, count);
}

// Those of the `points` that are among the `others`.
export function keepAmong({ nRows }, points, others) {
  const isAmong = new Uint8Array(nRows);
  for (let i = 0; i < others.length; i++) isAmong[others[i]] = 1;
  return keep(points, (point) => isAmong[point]);
}

export const rowText = ({ texts }, point) => texts?.texts[texts.places[point]] ?? "";
export const rowName = ({ ids }, point) => ids?.[point] || `Row ${point}`;
export const capitalize = (name) => name[0].toUpperCase() + name.slice(1);
export const layerTitle = ({ name, role, title }) =>
  title ?? (["metadata", "feature"].includes(role) ? name : capitalize(name));

// In the fewest digits that tell it from every other number of its precision.
export function exactNumber(values, point) {
  const value = values[point];
  if (values instanceof Float64Array) return String(value);
  return String(
    [6, 7, 8, 9].map((count) => Number(value.toPrecision(count))).find((short) => Math.fround(short) === value),
  );
}

// A layer gives each point a class ({codes, names}, with -1 for none), a number ({values}, with NaN), or both.
// A brief text may round a long fraction, and then shows that it has.
export function layerText(layer, point, isBrief = false) {
  if (layer.codes) return layer.names[layer.codes[point]] ?? "";
  const value = layer.values[point];
  if (Number.isNaN(value)) return "";
  if (layer.isTime) return formatTime(value);
  const text = exactNumber(layer.values, point);
  if (!isBrief || text.length <= 10 || Number.isInteger(value)) return text;
  const rounded = Math.abs(value) >= 1e5 ? Math.round(value) : Number(value.toPrecision(5));
  return rounded === Number(text) ? text : `≈${rounded}`;
}

// How many of the points are in each class. Place 0 is for those in none, so class `code` is at `code + 1`.
export function classCounts({ codes, names }, points) {
  const counts = new Int32Array(names.length + 1);
  for (let i = 0; i < points.length; i++) counts[codes[points[i]] + 1]++;
  return counts;
}

// The least and greatest of the values, or of those between `from` and `to`.
export function numberRange(values, from = -Infinity, to = Infinity) {
  let [low, high] = [Infinity, -Infinity];
  for (let i = 0; i < values.length; i++) {
    if (values[i] < low && values[i] >= from) low = values[i];
    if (values[i] > high && values[i] <= to) high = values[i];
  }
  return low <= high ? [low, high] : [0, 1];
}

// From a sample, if the values are many.
export function quantiles(values, shares) {
  const step = Math.ceil(values.length / 50_000);
  const sample = Float64Array.from({ length: values.length / step }, (_, at) => values[at * step]);
  const sorted = sample.filter((value) => !Number.isNaN(value)).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))]);
}

// Three digits, or as many as it takes to show a difference of `gap`.
export function formatNumber(value, gap = value) {
  const extra = gap && value ? Math.floor(Math.log10(Math.abs(value / gap))) : 0;
  const rounded = Number(value.toPrecision(Math.min(3 + Math.max(extra, 0), 15)));
  const tiny = rounded !== 0 && Math.abs(rounded) < 1e-3;
  return (tiny ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
}

export const formatTime = (time) =>
  (new Date(time).toJSON() ?? String(time)).replace(/(T00:00:00)?(\.000)Z$|Z$/, "").replace("T", " ");
export const formatCount = (count) => count.toLocaleString("en-GB");
export const formatShare = (share) => (share > 1e-9 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function shorten(text, length) {
  const letters = [...text.slice(0, 4 * length).replace(/\s+/g, " ")];
  return letters.length > length
    ? `${letters
        .slice(0, length - 1)
        .join("")
        .trimEnd()}…`
    : letters.join("");
}

// Users' text only ever enters the page through `append`, as text nodes, and never as HTML.
export function make(tag, { style, dataset, ...properties }, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  Object.assign(element.style, style);
  Object.assign(element.dataset, dataset);
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

export const byId = (id) => document.getElementById(id);
export const themeColor = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
export const darkTheme = matchMedia("(prefers-color-scheme: dark)");
