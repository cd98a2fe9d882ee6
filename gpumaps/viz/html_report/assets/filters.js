// The filters. Each has a card in the panel, and hides some classes of its layer, or the numbers outside a range.

import { keep } from "./arrays.js";
import { layerOf, listLayers } from "./colors.js";
import { allPoints } from "./data.js";
import { byId, link, make, quiet } from "./dom.js";
import { formatCount, percent, shorten } from "./format.js";
import {
  classesToList,
  className,
  classSizes,
  hasClasses,
  hasNumbers,
  histogram,
  layerTitle,
  scaleText,
  usualRange,
} from "./layers.js";
import { on, select, setShown, state } from "./state.js";

const MOST_ENTRIES = 100;

/** @typedef {{hidden: Set<number>, low: number, high: number, card: HTMLElement, relist?: () => void}} Filter */

/** @type {Map<Layer, Filter>} */
const filters = new Map();

/** @type {(layer: Layer | null, code: number) => boolean} */
export const hidesClass = (layer, code) => Boolean(layer && filters.get(layer)?.hidden.has(code));

function applyFilters() {
  const { axes, isPartial } = state.map;
  let points = isPartial ? keep(allPoints, (point) => !Number.isNaN(axes[0][point])) : allPoints;
  const nOnMap = points.length;
  for (const [{ codes, values }, { hidden, low, high, card }] of filters) {
    if (codes && hidden.size) points = keep(points, (point) => !hidden.has(codes[point]));
    if (values && (low > -Infinity || high < Infinity)) {
      points = keep(points, (point) => values[point] >= low && values[point] <= high);
    }
    for (const box of card.querySelectorAll("input")) {
      if (box.type === "checkbox") box.checked = !hidden.has(Number(box.dataset.code));
    }
  }
  byId("select-shown").hidden = points.length === nOnMap;
  byId("tab-filter").classList.toggle("active", points.length < nOnMap);
  if (points !== state.shown) setShown(points);
}

/** @type {(layer: Classes, code: number) => void} */
export function toggleClass(layer, code) {
  const { hidden } = addFilter(layer);
  if (!hidden.delete(code)) hidden.add(code);
  applyFilters();
}

/** @type {(layer: Classes, code?: number) => void} */
export function showOnly(layer, code) {
  addFilter(layer).hidden = new Set(classesToList(layer).filter((other) => other !== code));
  applyFilters();
}

/** @param {Layer} layer */
function addFilter(layer) {
  /** A feature's layer is made anew each time. @param {Layer} other */
  const isSame = (other) =>
    other === layer || (other.role === "feature" && layer.role === "feature" && other.name === layer.name);
  const earlier = [...filters].find(([other]) => isSame(other));
  if (earlier) return earlier[1];
  const title = layerTitle(layer);
  const card = make("fieldset", { className: "filter", ariaLabel: title });
  /** @type {Filter} */
  const filter = { hidden: new Set(), low: -Infinity, high: Infinity, card };
  const remove = () => {
    card.remove();
    filters.delete(layer);
    byId("add-filter").focus();
    applyFilters();
  };
  card.append(
    make("button", { className: "close", ariaLabel: `Remove the filter on ${title}`, onclick: remove }, "×"),
    make("b", {}, title),
    ...(hasNumbers(layer) ? rangeControls(layer, filter) : []),
    ...(hasClasses(layer) ? classControls(layer, filter) : []),
  );
  byId("filters").append(card);
  filters.set(layer, filter);
  return filter;
}

/** @type {(layer: Classes, filter: Filter) => HTMLElement[]} */
function classControls(layer, filter) {
  const list = make("div", { className: "classes" });
  /** @param {number} code */
  const entry = (code) => {
    const onchange = () => toggleClass(layer, code);
    return make(
      "label",
      {},
      make("input", { type: "checkbox", checked: !filter.hidden.has(code), dataset: { code }, onchange }),
      make("span", { className: "name" }, shorten(className(layer, code), 80)),
      quiet(formatCount(classSizes(layer)[code + 1])),
    );
  };
  const finder = make("input", { placeholder: "Find a class", ariaLabel: "Find a class" });
  finder.oninput = filter.relist = () => {
    const part = finder.value.toLowerCase();
    const found = classesToList(layer).filter((code) => className(layer, code).toLowerCase().includes(part));
    const rest = found.length > MOST_ENTRIES && `and ${formatCount(found.length - MOST_ENTRIES)} more`;
    list.replaceChildren(...found.slice(0, MOST_ENTRIES).map(entry), quiet(rest));
  };
  filter.relist();
  const showAll = () => {
    filter.hidden.clear();
    applyFilters();
  };
  const choices = [link("All", showAll), link("None", () => showOnly(layer)), layer.names.length > 12 && finder];
  return [make("div", { className: "choices" }, ...choices), list];
}

/** @param {number[]} heights */
export const histogramBars = (heights) =>
  heights.map((height) => make("span", { style: { height: height ? `max(1px, ${percent(height)})` : "0" } }));

// A histogram to drag across, and two fields.
/** @type {(layer: Scale, filter: Filter) => HTMLElement[]} */
function rangeControls(layer, filter) {
  const { low, high } = usualRange(layer);
  const bars = histogramBars(histogram(layer, allPoints));
  const width = (high - low || 1) / bars.length;
  const complaint = make("p", { className: "complaint", role: "alert" });
  /** @param {number} value */
  const inWords = (value) =>
    layer.isTime ? (new Date(value).toJSON() ?? "").slice(0, 19) : scaleText(layer, value).replace("−", "-");
  const apply = () => {
    const [from, to] = fields.map(({ valueAsNumber: value }, at) => {
      if (Number.isNaN(value)) return at ? Infinity : -Infinity;
      // A bound is rounded as the values are, so that one equal to it is inside.
      return layer.values instanceof Float32Array ? Math.fround(value) : value;
    });
    complaint.textContent = from > to ? "The first bound is above the second, so this range hides nothing." : "";
    [filter.low, filter.high] = from > to ? [-Infinity, Infinity] : [from, to];
    bars.forEach((bar, at) =>
      bar.classList.toggle("out", low + (at + 1) * width < filter.low || low + at * width > filter.high),
    );
    applyFilters();
  };
  const type = layer.isTime ? "datetime-local" : "number";
  const fields = Object.entries({ From: low, To: high }).map(([ariaLabel, end]) =>
    make("input", { type, step: "any", ariaLabel, placeholder: inWords(end), oninput: apply }),
  );
  const chart = make("div", { className: "histogram", title: "Drag across the range to keep" }, ...bars);
  /** @param {PointerEvent} event */
  const shareAt = ({ clientX }) => (clientX - chart.getBoundingClientRect().left) / chart.clientWidth;
  /** @param {number[]} shares */
  const brush = (shares) => {
    shares.forEach(
      (share, at) => (fields[at].value = share > 0 && share < 1 ? inWords(low + share * (high - low)) : ""),
    );
    apply();
  };
  chart.onpointerdown = (press) => {
    chart.setPointerCapture(press.pointerId);
    brush([0, 1]);
    chart.onpointermove = (event) => brush([press, event].map(shareAt).sort((a, b) => a - b));
  };
  chart.onlostpointercapture = () => (chart.onpointermove = null);
  return [...(layer.codes ? [] : [chart]), make("div", { className: "bounds" }, fields[0], "to", fields[1]), complaint];
}

export function connectFilters() {
  const choice = byId("filter-by");
  // A button, as the arrow keys change a closed list's value at every step.
  byId("add-filter").onclick = () => {
    const layer = layerOf(choice.value);
    if (layer) addFilter(layer).card.querySelector("input")?.focus();
  };
  byId("select-shown").onclick = () => select({ points: state.shown }, { tab: "filter" });
  on(["map", "tags"], () => {
    listLayers(choice, false);
    for (const { relist } of filters.values()) relist?.();
    applyFilters();
  });
  listLayers(choice, false);
}
