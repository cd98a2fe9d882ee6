// Small operations on lists of points and of numbers, which may have a million entries.

/** @type {(value: number, low: number, high: number) => number} */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Far quicker than a typed array's filter.
/** @type {(points: Points, test: (point: number) => unknown) => Points} */
export function keep(points, test) {
  const kept = new Int32Array(points.length);
  let count = 0;
  for (let i = 0; i < points.length; i++) if (test(points[i])) kept[count++] = points[i];
  return kept.slice(0, count);
}

/** @type {(points: Points, length: number) => Uint8Array} */
export function maskOf(points, length) {
  const mask = new Uint8Array(length);
  for (let i = 0; i < points.length; i++) mask[points[i]] = 1;
  return mask;
}

/** @type {(one: ArrayLike<number>, other: Points) => boolean} */
export const areEqual = (one, other) => one.length === other.length && other.every((point, at) => point === one[at]);

// The `points` are in rising order.
/** @type {(points: Points, point: number) => boolean} */
export function holds(points, point) {
  let [low, high] = [0, points.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (points[middle] < point) low = middle + 1;
    else high = middle;
  }
  return points[low] === point;
}

/** @param {ArrayLike<number>[]} parts */
export function joined(...parts) {
  const all = new Int32Array(parts.reduce((sum, part) => sum + part.length, 0));
  let start = 0;
  for (const part of parts) {
    all.set(part, start);
    start += part.length;
  }
  return all;
}

// Equal keys keep their order.
/** @type {(points: Points, keys: ArrayLike<number>) => Points} */
export function sortedBy(points, keys) {
  return points
    .map((_, at) => at)
    .sort((a, b) => keys[a] - keys[b] || a - b)
    .map((at) => points[at]);
}

/** @type {(points: Iterable<number>, keyOf: (point: number) => number) => Map<number, number[]>} */
export function groupBy(points, keyOf) {
  const groups = new Map();
  for (const point of points) {
    const key = keyOf(point);
    groups.get(key)?.push(point) ?? groups.set(key, [point]);
  }
  return groups;
}

export function randomNumbers() {
  let seed = 1;
  return () => (seed = (seed * 48271) % 2147483647) / 2147483647;
}

// In a fixed random order.
/** @type {(points: Points) => Points} */
export function shuffled(points) {
  const [order, random] = [points.slice(), randomNumbers()];
  for (let i = order.length - 1; i > 0; i--) {
    const j = Math.floor(random() * (i + 1));
    const point = order[i];
    order[i] = order[j];
    order[j] = point;
  }
  return order;
}

/** The least and greatest of them, or of those between `from` and `to`. @param {ArrayLike<number>} values */
export function numberRange(values, from = -Infinity, to = Infinity) {
  let [low, high] = [Infinity, -Infinity];
  for (let i = 0; i < values.length; i++) {
    if (values[i] < low && values[i] >= from) low = values[i];
    if (values[i] > high && values[i] <= to) high = values[i];
  }
  return low <= high ? [low, high] : [0, 1];
}

// From a sample of `most` values.
/** @type {(values: ArrayLike<number>, shares: number[], most?: number) => number[]} */
export function quantiles(values, shares, most = 50_000) {
  const step = Math.ceil(values.length / most);
  const sample = Float64Array.from({ length: values.length / step }, (_, at) => values[at * step]);
  const sorted = sample.filter((value) => !Number.isNaN(value)).sort();
  return shares.map((share) => {
    const place = share * (sorted.length - 1);
    const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
    return below + (place % 1) * (above - below);
  });
}
