// The tab that describes the selection.

import { clamp, joined, keep, quantiles } from "./arrays.js";
import { verdictOf, verdictOfLasso } from "./clusters.js";
import { colorBy } from "./colors.js";
import { downloadRows } from "./csv.js";
import { allPoints, data, keepAmong } from "./data.js";
import { byId, fill, make, tableRow } from "./dom.js";
import { histogramBars } from "./filters.js";
import { formatCount, formatNumber, formatShare, percent, shorten } from "./format.js";
import {
  classCounts,
  className,
  classSizes,
  hasClasses,
  hasNumbers,
  histogram,
  label,
  layerTitle,
  scaleText,
} from "./layers.js";
import { rowList } from "./lists.js";
import { noteOf } from "./review.js";
import { searchFor } from "./search.js";
import { clearSelection, on, state } from "./state.js";
import { keywords, mostTypicalFirst, topFeatures } from "./statistics.js";
import { meanImages } from "./thumbnails.js";

const MOST_CLASSES_IN_MIX = 6;

// Its rows as they are listed: as a search or a list found them, or the most typical first.
/** @param {Chosen} selection */
export function listOrder(selection) {
  const first = selection.cluster?.described ? selection.cluster.typical : [];
  return (selection.order ??= joined(
    first,
    keep(mostTypicalFirst(selection.points), (point) => !first.includes(point)),
  ));
}

/** @param {string[]} words */
function showKeywords(words) {
  const title = "Search for this word";
  const chips = words.map((word) => make("button", { title, dir: "auto", onclick: () => searchFor(word) }, word));
  fill("keywords", ...chips.map((chip) => make("li", {}, chip)));
}

/** @param {Points} points */
function showMeans(points) {
  const captions = ["Selection", "The rest", "Difference"];
  const figures = meanImages(points).map((canvas, at) => {
    const title = at === 2 ? "Orange where the selection is lighter, blue where it is darker" : "";
    return make("figure", { title }, canvas, make("figcaption", { className: "quiet" }, captions[at]));
  });
  fill("means", ...figures);
}

/** @type {(layer: Classes, points: Points) => HTMLElement[]} */
function mixOfClasses(layer, points) {
  const [own, all] = [classCounts(layer, points), classSizes(layer)];
  const present = [...own.keys()].filter((at) => own[at]).sort((a, b) => own[b] - own[a]);
  /** @type {(name: string, places: number[]) => HTMLElement} */
  const row = (name, places) => {
    const share = places.reduce((sum, at) => sum + own[at], 0) / points.length;
    const usual = places.reduce((sum, at) => sum + all[at], 0) / data.nRows;
    const background = (places.length === 1 && layer.colors[places[0] - 1]) || "var(--missing)";
    const bar = make("div", { className: "bar", style: { width: percent(share), background } });
    return tableRow(
      make("span", { className: "name", title: name }, shorten(name, 24)),
      make("div", { className: "track" }, bar, make("i", { style: { left: percent(usual) } })),
      formatShare(share),
      formatShare(usual),
    );
  };
  const others = present.length > MOST_CLASSES_IN_MIX ? present.splice(MOST_CLASSES_IN_MIX - 1) : [];
  const rows = present.map((at) => row(className(layer, at - 1), [at]));
  return others.length ? [...rows, row(`${formatCount(others.length)} others`, others)] : rows;
}

/** @type {(layer: Scale, points: Points) => HTMLElement[]} */
function spreadOfNumbers(layer, points) {
  const sides = [points, allPoints].map((side) => {
    const known = keep(side, (point) => !Number.isNaN(layer.values[point]));
    const values = Float64Array.from(known, (point) => layer.values[point]);
    const [least, median, most] = quantiles(values, [0, 0.5, 1], Math.max(values.length, 1));
    return { known, figures: { Median: median, Least: least, Most: most } };
  });
  const [own, all] = sides.map(({ known }, at) =>
    make("div", { className: at ? "histogram all" : "histogram" }, ...histogramBars(histogram(layer, known))),
  );
  const chart = make(
    "td",
    { className: "spread", rowSpan: 3, title: "The selection, and behind it the map" },
    all,
    own,
  );
  const rows = /** @type {const} */ (["Median", "Least", "Most"]).map((name) =>
    tableRow(name, ...sides.map(({ known, figures }) => (known.length ? scaleText(layer, figures[name]) : "none"))),
  );
  rows[0].firstElementChild?.after(chart);
  return rows;
}

/** The selection in the column that colours the map, or else in the labels. */
function showMix() {
  const { points, cluster } = state.selection;
  const isOwnColor = cluster && state.layer?.level !== undefined && state.layer.level <= cluster.level;
  const layer = points.length ? (isOwnColor ? label : (state.layer ?? label)) : null;
  byId("mix-title").textContent = layer ? layerTitle(layer) : "";
  fill(
    "mix-rows",
    ...(hasClasses(layer) ? mixOfClasses(layer, points) : hasNumbers(layer) ? spreadOfNumbers(layer, points) : []),
  );
}

/** @param {Mark[]} marks */
function showFeatures(marks) {
  const { names = [], zeroIsAbsent = [], isCategory = [] } = data.features ?? {};
  // The keywords stand for the features that are words.
  const features = marks.filter(({ name }) => !(zeroIsAbsent[names.indexOf(name)] && data.words?.names.includes(name)));
  const largest = Math.max(0, ...features.map(({ effect }) => Math.abs(effect))) || 1;
  const rows = features.map(({ name, effect, mean, restMean }) => {
    const feature = names.indexOf(name);
    const onclick = () => feature >= 0 && colorBy(String(feature));
    return tableRow(
      make("button", { title: `Colour the map by ${name}`, onclick }, name),
      make("div", {
        className: effect < 0 ? "bar lower" : "bar",
        style: { width: percent(Math.abs(effect) / largest) },
      }),
      (effect < 0 ? "−" : "+") + Math.abs(effect).toFixed(2),
      ...[mean, restMean].map((value) =>
        isCategory[feature] ? formatShare(clamp(value, 0, 1)) : formatNumber(value, mean - restMean),
      ),
    );
  });
  fill("feature-rows", ...rows);
}

function describeSelection() {
  const { points, cluster, list, isDrawn } = state.selection;
  // The rows of a list have nothing in common but their fault.
  const isComparable = !list && points.length > 0 && points.length < data.nRows;
  const described = cluster?.described;
  fill("verdict", ...(cluster ? verdictOf(cluster) : isDrawn && isComparable ? verdictOfLasso(points) : [list?.about]));
  // Where the page has the texts, the list of rows begins with these.
  fill(
    "quotes",
    ...(data.texts ? [] : (described?.quotes ?? [])).map((quote) => make("blockquote", { dir: "auto" }, quote)),
  );
  showKeywords(described?.keywords.length ? described.keywords : isComparable ? keywords(points) : []);
  showFeatures(described?.features ?? (data.features && isComparable ? topFeatures(data.features, points) : []));
  showMeans(isComparable ? points : new Int32Array());
}

export function connectSummary() {
  const pane = byId("selection");
  on(["selection"], () => {
    describeSelection();
    // Whoever searches or reviews is after the rows, and whoever selects is after what they share.
    byId(state.selection.found ? "verdict" : "features").after(byId("rows-part"));
  });
  on(["selection", "color"], () => {
    const { selection } = state;
    const { points, list, found, scrollTop = 0 } = selection;
    const listTitle = list?.kind === "duplicates" ? "Each with its original" : "The worst first";
    showMix();
    byId("rows-title").textContent = list ? listTitle : found ? "The best matches first" : "Most typical rows";
    fill("rows", ...(points.length ? rowList(listOrder(selection), list && noteOf(list), selection) : []));
    pane.scrollTop = scrollTop;
  });
  on(["selection", "shown"], () => {
    const { points } = state.selection;
    const nHidden = points.length - keepAmong(points, state.shown).length;
    const why = state.map.isPartial ? "This map or the filters leave out" : "The filters hide";
    fill("hidden-rows", nHidden > 0 && `${why} ${formatCount(nHidden)} of these rows. They stay selected.`);
  });
  pane.onscroll = () => (state.selection.scrollTop = pane.scrollTop);
  byId("clear").onclick = clearSelection;
  byId("download").onclick = () => downloadRows(state.selection.points, "selection.csv");
}
