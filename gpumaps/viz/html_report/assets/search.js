// The search. A row must have every word of the query, in any order and in any of its columns.

import { joined, keep, sortedBy } from "./arrays.js";
import { allPoints, data, rowNumber, rowText } from "./data.js";
import { byId } from "./dom.js";
import {
  categoryLayers,
  exactFeatures,
  featureLayer,
  hasClasses,
  hasNumbers,
  label,
  layerText,
  metadata,
  tagLayer,
} from "./layers.js";
import { focusEntry } from "./lists.js";
import { clearSelection, ofFound, on, openTab, pick, select, state } from "./state.js";
import { mostTypicalFirst } from "./statistics.js";

// Words can start anywhere in the scripts that put no spaces between them.
const UNSPACED = `[${"Han Hiragana Katakana Thai Lao Khmer Myanmar".replace(/(\w+) ?/g, "\\p{scx=$1}")}]`;
const WORD_START = `(?:(?<![\\p{L}\\p{N}])|(?<=${UNSPACED})|(?=${UNSPACED}))`;

/** @typedef {(point: number) => unknown} Test */

/** @param {string} text */
const wordsOf = (text) => text.trim().toLowerCase().split(/\s+/);
/** @param {string} word */
const escaped = (word) => word.replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&");

/** @type {(points: Points, tests: Test[]) => Points} */
const passingAny = (points, tests) => keep(points, (point) => tests.some((test) => test(point)));

/** @type {(layer: Scale, number: number) => Test} */
function hasValue({ values }, number) {
  const value = values instanceof Float32Array ? Math.fround(number) : number;
  return (point) => values[point] === value;
}

// For the columns of numbers and of times.
/** @type {(word: string, withFeatures: boolean) => Test[]} */
function valueTests(word, withFeatures) {
  const scales = [label, ...metadata].filter(hasNumbers).filter(({ codes }) => !codes);
  const [times, number] = [scales.filter(({ isTime }) => isTime), Number(word.replace("−", "-"))];
  const numbers = Number.isNaN(number) ? [] : scales.filter(({ isTime }) => !isTime);
  if (withFeatures && !Number.isNaN(number)) numbers.push(...exactFeatures.map(featureLayer));
  const isTime = /^(\d{4}(-|$)|\d\d:)/.test(word);
  /** @type {(layer: Scale) => Test} */
  const hasTime = (layer) => (point) => ` ${layerText(layer, point)}`.includes(` ${word}`);
  return [...numbers.map((layer) => hasValue(layer, number)), ...(isTime ? times.map(hasTime) : [])];
}

/**
 * The `points` that have a word: anywhere in an id or a class, at the start of a word in a text, or as a value.
 * A number is not found within a longer one, nor "male" in "female" if the query is a whole class of that column.
 * If no row at all has the word so, any part of a name or a text will do.
 * @type {(points: Points, word: string, isWhole: (name: string) => boolean, inColumns: boolean) => Points}
 */
function withWord(points, word, isWhole, inColumns) {
  const [before, after] = [/^\d/.test(word) ? "(?<![\\d.])" : "", /\d$/.test(word) ? "(?!\\.?\\d)" : ""];
  const layers = inColumns ? [label, ...metadata, tagLayer, ...categoryLayers()].filter(hasClasses) : [];
  const columns = layers.map(({ names, codes }) => ({ names, codes, wholes: names.map(isWhole) }));
  const isClass = columns.some(({ wholes }) => wholes.includes(true));
  /** @type {(inName: string, inText: string) => Test[]} */
  const testsOf = (inName, inText) => {
    const [name, text] = [inName, inText].map((source) => new RegExp(source, "iu"));
    const { ids, texts } = data;
    return [
      ...columns.flatMap(({ names, codes, wholes }) => {
        const isFound = wholes.includes(true) ? wholes : names.map((one) => name.test(one));
        return isFound.includes(true) ? (/** @type {number} */ point) => isFound[codes[point]] : [];
      }),
      (point) => (ids && name.test(ids[point])) || (texts && text.test(rowText(point))),
    ];
  };
  const strict = [
    ...testsOf(before + escaped(word) + after, WORD_START + escaped(word) + after),
    ...(inColumns ? valueTests(word, !isClass) : []),
  ];
  const found = passingAny(points, strict);
  if (found.length || passingAny(allPoints, strict).length) return found;
  return passingAny(points, testsOf(escaped(word), escaped(word)));
}

/** The rows that match: those with that id first, then those with the very phrase. @param {string} query */
function findRows(query) {
  const words = wordsOf(query);
  const [phrase, sorted] = [words.join(" "), words.toSorted().join(" ")];
  /** @param {string} name */
  const isWhole = (name) => name.length === phrase.length && wordsOf(name).sort().join(" ") === sorted;
  const number = Number(/^(?:row )?(\d+)$/.exec(phrase)?.[1]);
  const numbered = keep(allPoints, (point) => rowNumber(point) === number);
  // The id "cell 2" does not stand for every cell of the class 2.
  const inColumns = words.length === 1 || !data.ids?.some(isWhole);
  const found = words.reduce(
    (points, word) => withWord(points, word, isWhole, inColumns),
    /** @type {Points} */ (allPoints),
  );
  /** @param {number} point */
  const rank = (point) => {
    const id = data.ids?.[point].toLowerCase() ?? "";
    return id === phrase ? 0 : id.includes(phrase) ? 1 : rowText(point).toLowerCase().includes(phrase) ? 2 : 3;
  };
  const typical = mostTypicalFirst(found);
  const ranked = data.ids || data.texts ? sortedBy(typical, typical.map(rank)) : typical;
  // A bare number is a row's only if it is nothing else, or a search for a class would select a stranger too.
  if (!numbered.length || (words.length === 1 && found.length)) return ranked;
  return joined(
    numbered,
    keep(ranked, (point) => point !== numbered[0]),
  );
}

/** @param {string} query */
export function searchFor(query) {
  const { selection, picked } = state;
  if (!query.trim()) return selection.query === undefined || clearSelection();
  if (query === selection.query) return;
  // A query that is being typed is one step of the history.
  select(ofFound(findRows(query), { query }), { replaces: selection.query !== undefined && picked < 0 });
}

export function connectSearch() {
  const field = byId("search");
  let timer = 0;
  field.oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => searchFor(field.value), 200);
  };
  field.onkeydown = ({ key, isComposing }) => {
    if (key !== "Enter" || isComposing) return;
    searchFor(field.value);
    if (!state.selection.points.length) return;
    pick(-1);
    openTab("selection");
    // Later, or this very key would also open the row.
    setTimeout(() => focusEntry(byId("rows")));
  };
  let query = state.selection.query;
  on(["selection"], () => {
    if (query !== undefined && query === state.selection.query) return;
    query = state.selection.query;
    clearTimeout(timer);
    field.value = query ?? "";
  });
}
