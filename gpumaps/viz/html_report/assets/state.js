// What the reader has chosen, and its history. The parts of the page change it here, and listen for its changes.

import { areEqual } from "./arrays.js";
import { allPoints, data, keepAmong } from "./data.js";

const LONGEST_HISTORY = 50;

/** @typedef {"selection" | "row" | "tab" | "color" | "shown" | "map" | "tags"} Change */
/** @typedef {{selection: Chosen, picked: number, tab: Tab}} Step */

/** The tab that shows while nothing is selected. @type {Tab} */
let homeTab = data.clusters ? "clusters" : "review";

export const state = {
  /** @type {Chosen} */
  selection: { points: new Int32Array() },
  /** The open row. */
  picked: -1,
  /** @type {Tab} */
  tab: homeTab,
  /** What colours the map. @type {Layer | null} */
  layer: null,
  /** The points that are on the map and pass the filters, in rising order. @type {Points} */
  shown: allPoints,
  map: data.maps[0],
};

/** @type {Step[]} */
const history = [{ selection: state.selection, picked: -1, tab: homeTab }];
let now = 0;

/** @type {{changes: Change[], listener: () => void}[]} */
const listeners = [];

/** @type {(changes: Change[], listener: () => void) => void} */
export const on = (changes, listener) => listeners.push({ changes, listener });

/** Calls each listener once, however many of its changes there are. @param {Change[]} changed */
export function announce(...changed) {
  for (const { changes, listener } of listeners) if (changes.some((change) => changed.includes(change))) listener();
}

/** @param {Step} step */
function show(step) {
  /** @type {Change[]} */
  const changed = ["tab"];
  if (step.selection !== state.selection) changed.push("selection");
  if (step.picked !== state.picked) changed.push("row");
  Object.assign(state, step);
  announce(...changed);
}

/** @type {(change: Partial<Step>, replaces?: boolean) => void} */
function go(change, replaces = false) {
  const step = { ...history[now], ...change };
  if (replaces) history[now] = step;
  else {
    history.splice(now + 1, Infinity, step);
    history.splice(0, history.length - LONGEST_HISTORY);
    now = history.length - 1;
  }
  show(step);
}

/** @param {number} steps */
export const canStep = (steps) => Boolean(history[now + steps]);

/** @param {number} steps */
export function step(steps) {
  if (!canStep(steps)) return;
  now += steps;
  show(refiltered(history[now]));
}

/** @type {(selection: Chosen, how?: {tab?: Tab, replaces?: boolean}) => void} */
export function select(selection, { tab = selection.points.length ? "selection" : homeTab, replaces = false } = {}) {
  const isIdle = !selection.points.length && !state.selection.points.length && state.picked < 0;
  go({ selection, picked: -1, tab }, replaces || isIdle);
}

export const clearSelection = () => select({ points: new Int32Array() });

// A selection of the `found` rows that no filter hides.
/** @type {(found: Points, about: Partial<Chosen>) => Chosen} */
export function ofFound(found, about) {
  const order = keepAmong(found, state.shown);
  const whenEmpty = found.length ? "The filters hide every row that matches." : "No row matches.";
  return { ...about, found, order, points: order.slice().sort(), whenEmpty };
}

/** What a search or a list selects follows the filters. @param {Step} step */
function refiltered(step) {
  const { found, points } = step.selection;
  const again = found && ofFound(found, step.selection);
  if (again && !areEqual(again.points, points)) {
    step.selection = again;
    if (!again.points.length && step.tab === "selection") step.tab = homeTab;
  }
  return step;
}

// Opens a row, or with -1 closes it.
/** @type {(point: number, replaces?: boolean) => void} */
export function pick(point, replaces = false) {
  if (point !== state.picked) go({ picked: point }, replaces);
}

/** @param {Tab} tab */
export function openTab(tab) {
  if (tab !== "selection") homeTab = tab;
  go({ tab }, true);
}

/** @param {Points} shown */
export function setShown(shown) {
  state.shown = shown;
  announce("shown");
  show(refiltered(history[now]));
}
