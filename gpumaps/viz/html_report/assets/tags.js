// The reader's tags and new labels: changing them, undoing that, and keeping them in the browser.

import { keep, maskOf } from "./arrays.js";
import { allPoints, asPoints, data } from "./data.js";
import { counted } from "./format.js";
import { hasClasses, label, tagLayer } from "./layers.js";
import { announce } from "./state.js";

const STORAGE_KEY = `gpumaps tags ${data.key}`;
const STORAGE_VERSION = 1;
const MOST_UNDONE = 100;

/** The labels as they came. */
const given = hasClasses(label) ? { codes: label.codes.slice(), values: label.values?.slice() } : null;

export const edits = {
  /** It is replaced and never changed, so that the past ones cost little. @type {Edits} */
  now: { tags: new Map(), labels: new Map() },
  /** @type {{before: Edits, what: string}[]} */
  past: [],
  /** Whether a reload would find them. */
  areKept: true,
};

// A new class comes last, so that filters keep their meaning.
/** @type {(layer: Classes, name: string) => number} */
function codeOf(layer, name) {
  if (!layer.names.includes(name))
    layer.colors[layer.names.length] = data.palette[(layer.names.push(name) - 1) % data.palette.length];
  return layer.names.indexOf(name);
}

/** Makes the layers of tags and of labels show them. @param {Edits} next */
function apply(next) {
  edits.now = next;
  /** @type {Map<number, string>} */
  const texts = new Map();
  for (const [name, points] of next.tags) {
    for (const point of points) texts.set(point, texts.has(point) ? `${texts.get(point)}; ${name}` : name);
  }
  const codes = new Map([...new Set(texts.values())].map((text) => [text, codeOf(tagLayer, text)]));
  tagLayer.codes.fill(-1);
  for (const [point, text] of texts) tagLayer.codes[point] = codes.get(text) ?? -1;
  tagLayer.counts = undefined;
  if (given && hasClasses(label)) {
    label.codes.set(given.codes);
    label.values?.set(given.values ?? []);
    for (const [name, points] of next.labels) {
      const code = codeOf(label, name);
      for (const point of points) {
        label.codes[point] = code;
        if (label.values) label.values[point] = Number(name);
      }
    }
    label.counts = label.range = undefined;
  }
  announce("tags");
}

/** @type {(next: Edits, what: string) => void} */
function change(next, what) {
  edits.past = [...edits.past.slice(1 - MOST_UNDONE), { before: edits.now, what }];
  store(next);
  apply(next);
}

export function undo() {
  const last = edits.past.pop();
  if (!last) return;
  store(last.before);
  apply(last.before);
}

/** @type {(sets: Map<string, Points>, name: string, points: Points, isAdded: boolean) => Map<string, Points>} */
function changed(sets, name, points, isAdded) {
  const mask = maskOf(sets.get(name) ?? new Int32Array(), data.nRows);
  for (const point of points) mask[point] = Number(isAdded);
  const next = new Map(sets).set(
    name,
    keep(allPoints, (point) => mask[point]),
  );
  return new Map([...next].filter(([, rows]) => rows.length));
}

// Adds a tag, or takes it off.
/** @type {(name: string, points: Points, isAdded?: boolean) => void} */
export function tag(name, points, isAdded = true) {
  const rows = counted(points.length, "row");
  const what = isAdded ? `Tagged ${rows} “${name}”.` : `Took “${name}” off ${rows}.`;
  change({ ...edits.now, tags: changed(edits.now.tags, name, points, isAdded) }, what);
}

// With null, or its own label, a row is as it came.
/** @type {(name: string | null, points: Points) => void} */
export function relabel(name, points) {
  let { labels } = edits.now;
  for (const other of labels.keys()) labels = changed(labels, other, points, false);
  if (name !== null)
    labels = changed(
      labels,
      name,
      keep(points, (point) => givenLabel(point) !== name),
      true,
    );
  const rows = counted(points.length, "row");
  change({ ...edits.now, labels }, name === null ? `Gave ${rows} the old label.` : `Relabelled ${rows} “${name}”.`);
}

/** @param {number} point */
const givenLabel = (point) => (given && label?.names?.[given.codes[point]]) ?? "";
/** The label that it came with, if it has a new one, and else null. @param {number} point */
export const formerLabel = (point) =>
  given && given.codes[point] !== label?.codes?.[point] ? givenLabel(point) : null;

/** Each row as its step from the last, which takes a character or two. @param {Map<string, Points>} sets */
const asSteps = (sets) =>
  [...sets].map(([name, points]) => [name, points.map((point, at) => point - (points[at - 1] ?? 0)).join()]);

/** A widget's are kept by Python. @param {Edits} next */
function store({ tags, labels }) {
  if (data.isWidget) return;
  try {
    const text = JSON.stringify({ version: STORAGE_VERSION, tags: asSteps(tags), labels: asSteps(labels) });
    if (tags.size + labels.size) localStorage.setItem(STORAGE_KEY, text);
    else localStorage.removeItem(STORAGE_KEY);
    edits.areKept = true;
  } catch {
    edits.areKept = false; // A sandboxed frame has no storage, and any may be full.
  }
}

/** @typedef {[name: string, rows: Iterable<unknown>][]} NamedRows */

// Takes what came from outside. It cannot be undone here.
/** @type {(tags: NamedRows, labels: NamedRows) => void} */
export function takeEdits(tags, labels) {
  /** @param {NamedRows} sets */
  const checked = (sets) => new Map(sets.map(([name, rows]) => [String(name), asPoints(rows)]));
  const next = { tags: checked(tags), labels: checked(given ? labels : []) };
  /** @param {Edits} one */
  const asText = (one) => JSON.stringify([asSteps(one.tags), asSteps(one.labels)]);
  if (asText(next) === asText(edits.now)) return;
  edits.past = [];
  apply(next);
}

function loadEdits() {
  /** @type {(sets: string[][]) => NamedRows} */
  const fromSteps = (sets) =>
    sets.map(([name, steps]) => {
      let point = 0;
      return [name, steps.split(",").map((step) => (point += Number(step)))];
    });
  try {
    const stored = JSON.parse(localStorage.getItem(STORAGE_KEY) ?? "null");
    if (stored?.version === STORAGE_VERSION) takeEdits(fromSteps(stored.tags), fromSteps(stored.labels));
    else takeEdits([], []);
  } catch {
    // There is no storage, or what it holds is damaged: the page opens without tags.
  }
}

export function keepEdits() {
  if (data.isWidget) return;
  loadEdits();
  // The same report may be open in another tab.
  addEventListener("storage", ({ key }) => (key === STORAGE_KEY || key === null) && loadEdits());
}
