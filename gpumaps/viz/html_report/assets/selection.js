// Questions about rows: what marks a selection, which of its rows are typical, a row's neighbours, and search.

// The codes of feature_summary.py.
const decode = (code) => (code * Math.abs(code)) / (127 * 127);

// A feature of the summary gives only an estimate for each point, which may colour the map but is no row's own value.
function featureLayer({ features: { names, columns, summary }, nRows }, feature) {
  const [{ values, rows, place }, name] = [columns[feature], names[feature]];
  if (values) {
    const all = rows ? new values.constructor(nRows) : values;
    rows?.forEach((point, at) => (all[point] = values[at]));
    return { name, role: "feature", values: all };
  }
  const { cellOfPoint, centers, scales, means } = summary;
  const estimates = new Float64Array(nRows).map(
    (_, point) => centers[place] + scales[place] * decode(means[cellOfPoint[point] * centers.length + place]),
  );
  return { name, role: "feature", values: estimates, title: `${name} (estimate)`, isEstimate: true };
}

// Each summarised feature's mean and variance, over `counts[cell]` points from each cell.
function summaryMoments({ centers, scales, means, spreads }, counts) {
  const width = centers.length;
  const [sums, squares] = [new Float64Array(width), new Float64Array(width)];
  let total = 0;
  for (let cell = 0; cell < counts.length; cell++) {
    const count = counts[cell];
    if (count === 0) continue;
    total += count;
    for (let place = 0, at = cell * width; place < width; place++, at++) {
      const mean = decode(means[at]);
      const spread = decode(spreads[at]);
      sums[place] += count * mean;
      squares[place] += count * (mean * mean + spread * spread);
    }
  }
  return Array.from(sums, (sum, place) => ({
    mean: centers[place] + (scales[place] * sum) / total,
    variance: scales[place] ** 2 * Math.max(squares[place] / total - (sum / total) ** 2, 0),
  }));
}

// An exact feature's mean and variance on each side: 0 for the rest, and 1 for the selection.
function exactMoments({ values, rows }, sideOfPoint, sizes) {
  // Each side is measured from one of its own values, so that an offset costs no digits and a constant has no spread.
  const origins = [0, 1].map((side) => (rows ? 0 : values[sideOfPoint.indexOf(side)]));
  const [sums, squares] = [new Float64Array(2), new Float64Array(2)];
  for (let at = 0; at < values.length; at++) {
    const side = sideOfPoint[rows ? rows[at] : at];
    const gap = values[at] - origins[side];
    sums[side] += gap;
    squares[side] += gap * gap;
  }
  return sizes.map((size, side) => ({
    mean: origins[side] + sums[side] / size,
    variance: Math.max(squares[side] / size - (sums[side] / size) ** 2, 0),
  }));
}

// The effect size and the orders are those of analysis/description/; the browser tests hold the two together.
function effectSize(gap, variance, restVariance, largestEffect) {
  const spread = Math.sqrt((variance + restVariance) / 2 + (gap / largestEffect) ** 2);
  return spread > 0 ? gap / spread : 0;
}

function topFeatures({ features, nRows, largestEffect, nTopFeatures }, selection) {
  const { summary, columns } = features;
  const sideOfPoint = new Uint8Array(nRows);
  for (const point of selection) sideOfPoint[point] = 1;
  const counts = [0, 1].map(() => new Int32Array(summary?.nCells));
  summary?.cellOfPoint.forEach((cell, point) => counts[sideOfPoint[point]][cell]++);
  const summarized = summary && counts.map((ofSide) => summaryMoments(summary, ofSide));
  const effects = columns.map((column, at) => {
    const [rest, own] = column.values
      ? exactMoments(column, sideOfPoint, [nRows - selection.length, selection.length])
      : summarized.map((ofSide) => ofSide[column.place]);
    const effect = effectSize(own.mean - rest.mean, own.variance, rest.variance, largestEffect);
    const comesLast = effect === 0 || (effect < 0 && features.zeroIsAbsent[at]);
    return { name: features.names[at], effect, comesLast, mean: own.mean, restMean: rest.mean };
  });
  return effects
    .sort((a, b) => a.comesLast - b.comesLast || Math.abs(b.effect) - Math.abs(a.effect))
    .slice(0, nTopFeatures);
}

function countWords({ names, starts, found, places }, points) {
  const counts = new Int32Array(names.length);
  let nTexts = 0;
  for (const point of points) {
    const place = places[point];
    if (place < 0) continue;
    nTexts++;
    for (let at = starts[place]; at < starts[place + 1]; at++) counts[found[at]]++;
  }
  return { counts, nTexts };
}

// `weight` says how many rows each of the points stands for, if they are a sample.
function keywords({ words, largestEffect, nTopFeatures }, points, weight = 1) {
  words.totals ??= countWords(words, words.rows).counts;
  const { counts, nTexts } = countWords(words, points);
  const nRest = Math.max(words.rows.length - weight * nTexts, 1);
  const marks = [];
  for (let word = 0; word < counts.length; word++) {
    if (counts[word] < Math.max(words.fewestSharing, words.leastShare * nTexts)) continue;
    const [own, rest] = [counts[word] / nTexts, clamp((words.totals[word] - weight * counts[word]) / nRest, 0, 1)];
    const effect = effectSize(own - rest, own * (1 - own), rest * (1 - rest), largestEffect);
    if (effect >= words.smallEffect) marks.push({ word, effect });
  }
  const found = marks.sort((a, b) => b.effect - a.effect).map(({ word }) => words.names[word]);
  const singulars = found.map((word) => word.replace(new RegExp(words.ending), ""));
  return found.filter((_, place) => singulars.indexOf(singulars[place]) === place).slice(0, nTopFeatures);
}

// Each point's squared distance from their mean, in the sketch of neighborhoods.py.
function squaresFromMean({ codes, width, places }, points) {
  const mean = new Float64Array(width);
  for (const point of points) {
    // The last number is the length of what the sketch leaves out, which has no mean.
    for (let axis = 0, at = places[point] * width; axis < width - 1; axis++) mean[axis] += codes[at++] / points.length;
  }
  return Float64Array.from(points, (point) => {
    let sum = 0;
    for (let axis = 0, at = places[point] * width; axis < width; axis++) sum += (codes[at++] - mean[axis]) ** 2;
    return sum;
  });
}

function sortedBy(points, keys) {
  return points
    .map((_, at) => at)
    .sort((a, b) => keys[a] - keys[b] || a - b)
    .map((at) => points[at]);
}

// The rows nearest to the selection's mean or, without a sketch, those that most of the others have as a neighbour.
function mostTypicalFirst({ sketch, neighbors, nRows }, selection) {
  if (!sketch) {
    const votes = new Int32Array(nRows);
    for (const point of selection) for (const other of neighborsOf(neighbors, point) ?? []) votes[other]++;
    return sortedBy(
      selection,
      selection.map((point) => -votes[point]),
    );
  }
  const known = keep(selection, (point) => sketch.places[point] >= 0);
  const ordered = new Int32Array(selection.length);
  ordered.set(sortedBy(known, squaresFromMean(sketch, known)));
  ordered.set(
    keep(selection, (point) => sketch.places[point] < 0),
    known.length,
  );
  return ordered;
}

// A row's nearest rows in the data, nearest first; null if the page does not hold them.
function neighborsOf({ lists, places, k }, point) {
  return places[point] >= 0
    ? lists.subarray(places[point] * k, (places[point] + 1) * k).filter((other) => other >= 0)
    : null;
}

// A test of whether any of a point's id, classes or (with `inTexts`) text `matches`, in lower case.
function fieldTest(data, matches, inTexts = false) {
  const found = (owner, key) => (owner.lowerCase ??= owner[key].map((text) => text.toLowerCase())).map(matches);
  const ids = data.ids && found(data, "ids");
  const classes = data.columns.filter(({ codes }) => codes).map((layer) => [layer.codes, found(layer, "names")]);
  const texts = inTexts && data.texts && found(data.texts, "texts");
  return (point) =>
    (ids && ids[point]) ||
    classes.some(([codes, names]) => names[codes[point]]) ||
    (texts && texts[data.texts.places[point]]);
}

// Words can start anywhere in the scripts that put no spaces between them.
const UNSPACED = `[${"Han Hiragana Katakana Thai Lao Khmer Myanmar".replace(/(\w+) ?/g, "\\p{scx=$1}")}]`;
const WORD_START = `(?:(?<![\\p{L}\\p{N}])|(?<=${UNSPACED})|(?=${UNSPACED}))`;

// Whole values win over parts, so that "cell 1" does not also find "cell 10". Texts match from the start of a word.
function findRows(data, query) {
  const wanted = query.trim().toLowerCase();
  const [number, row] = [Number(wanted), Number(/^(?:row )?(\d+)$/.exec(wanted)?.[1])];
  const scales = data.columns.filter((layer) => layer.role === "metadata" && !layer.codes);
  const numbers = scales.filter(({ isTime }) => !isTime && !Number.isNaN(number));
  const times = scales.filter(({ isTime }) => isTime && /^\d{4}(-|$)/.test(wanted));
  const isWhole = fieldTest(data, (text) => text === wanted);
  const hasNumber = ({ values }, point) =>
    values[point] === (values instanceof Float32Array ? Math.fround(number) : number);
  const isNamed =
    [
      (point) => isWhole(point) || numbers.some((layer) => hasNumber(layer, point)),
      (point) => times.some((layer) => layerText(layer, point).startsWith(wanted)),
      (point) => point === row,
    ].find((test) => data.points.some(test)) ?? fieldTest(data, (text) => text.includes(wanted));

  const phrase = new RegExp(WORD_START + wanted.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&"), "iu");
  const found = keep(data.points, (point) => isNamed(point) || (data.texts && phrase.test(rowText(data, point))));
  if (found.length) return found;
  const hasWord = wanted.split(/\s+/).map((word) => fieldTest(data, (text) => text.includes(word), true));
  return keep(data.points, (point) => hasWord.every((test) => test(point)));
}
