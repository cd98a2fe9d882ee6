// Colours, the legend and the filters.

import {
  byId,
  clamp,
  classCounts,
  darkTheme,
  formatCount,
  formatNumber,
  formatTime,
  keep,
  layerTitle,
  make,
  numberRange,
  quantiles,
  shorten,
  themeColor,
} from "./data.js";
import { classDot, percent } from "./panels.js";

const VIRIDIS = ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"];
const MOST_LEGEND_ENTRIES = 200;
const MOST_FILTER_ENTRIES = 100;
const N_BINS = 40;

const toRgb = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
// The darkest colours would be lost on a dark map.
const rampColors = () => VIRIDIS.slice(darkTheme.matches ? 2 : 0);

// The range of a colour scale or histogram, without the outliers if they would take most of it.
function usualRange({ values }) {
  const [low, high] = numberRange(values);
  const [from, to] = quantiles(values, [0.005, 0.995]);
  return to > from && to - from < (high - low) / 3 ? { low: from, high: to, isCut: true } : { low, high, isCut: false };
}

export function pointColors({ nRows, plainColor }, layer) {
  const pixel = (rgb) => new Uint32Array(Uint8Array.of(...rgb, 255).buffer)[0];
  const colors = new Uint32Array(nRows).fill(pixel(toRgb(layer ? themeColor("missing") : plainColor)));
  if (layer?.codes) {
    const pixels = new Map([...new Set(layer.colors)].map((hex) => [hex, pixel(toRgb(hex))]));
    const ofClass = layer.colors.map((hex) => pixels.get(hex));
    layer.codes.forEach((code, point) => code >= 0 && (colors[point] = ofClass[code]));
  } else if (layer) {
    const stops = rampColors().map(toRgb);
    const ramp = Array.from({ length: 256 }, (_, level) => {
      const place = (level / 255) * (stops.length - 1);
      return pixel(
        stops[Math.floor(place)].map((from, at) => from + (place % 1) * (stops[Math.ceil(place)][at] - from)),
      );
    });
    const { low, high } = (layer.range ??= usualRange(layer));
    const level = (value) => Math.round(255 * clamp((value - low) / (high - low || 1), 0, 1));
    layer.values.forEach((value, point) => Number.isNaN(value) || (colors[point] = ramp[level(value)]));
  }
  return new Uint8Array(colors.buffer);
}

// The codes of the classes that have rows: in their own order, or the largest first if they are many and uneven.
function classesToList(data, layer) {
  const counts = (layer.counts ??= classCounts(layer, data.points));
  const codes = [...layer.names.keys()];
  const areUneven = numberRange(counts.subarray(1))[1] > (3 * data.nRows) / codes.length;
  if (codes.length > 40 && areUneven) codes.sort((a, b) => counts[b + 1] - counts[a + 1]);
  return counts[0] ? [...codes, -1] : codes;
}

const className = (layer, code) => layer.names[code] ?? "(none)";

export function showLegend(data, layer, filters) {
  const legend = byId("legend");
  legend.replaceChildren();
  if (layer?.codes) {
    const all = classesToList(data, layer);
    const codes = all.filter((code, at) => at < MOST_LEGEND_ENTRIES || code < 0);
    for (const code of codes) {
      const title = `${className(layer, code)}: ${formatCount(layer.counts[code + 1])} points. Click to hide; with Shift, to hide the others.`;
      const onclick = ({ shiftKey }) => (shiftKey ? filters.showOnly(layer, code) : filters.toggle(layer, code));
      legend.append(
        make("button", { title, onclick, dataset: { code } }, classDot(layer, code), className(layer, code)),
      );
    }
    if (codes.length < all.length) legend.append(`and ${formatCount(all.length - codes.length)} more: search for them`);
    markLegend(layer, filters);
  } else if (layer) {
    const { low, high, isCut } = layer.range;
    const end = (value, sign) =>
      (isCut ? sign : "") + (layer.isTime ? formatTime(value) : formatNumber(value, high - low));
    const ramp = make("span", { className: "ramp", style: { background: `linear-gradient(90deg, ${rampColors()})` } });
    legend.append(
      make("span", { className: "scale" }, make("b", {}, layerTitle(layer)), end(low, "≤ "), ramp, end(high, "≥ ")),
    );
    const nMissing = keep(data.points, (point) => Number.isNaN(layer.values[point])).length;
    const why = layer.role === "quality" ? "not scored" : "with no value";
    if (nMissing) legend.append(make("span", {}, classDot(layer, -1), `${formatCount(nMissing)} points ${why}`));
  }
}

export function markLegend(layer, filters) {
  for (const button of byId("legend").querySelectorAll("button")) {
    button.setAttribute("aria-pressed", !filters.hides(layer, Number(button.dataset.code)));
  }
}

// Each filter has a card in the panel. It hides some classes of its layer, and the numbers outside a range.
export class Filters {
  constructor(data, onChange) {
    Object.assign(this, { data, onChange, ofLayer: new Map() });
  }

  hides(layer, code) {
    return Boolean(this.ofLayer.get(layer)?.hidden?.[code + 1]);
  }

  passing() {
    let points = this.data.points;
    for (const [{ codes, values }, { hidden, low, high }] of this.ofLayer) {
      if (hidden) points = keep(points, (point) => !hidden[codes[point] + 1]);
      if (low > -Infinity || high < Infinity)
        points = keep(points, (point) => values[point] >= low && values[point] <= high);
    }
    return points;
  }

  toggle(layer, code) {
    this.add(layer).hidden[code + 1] ^= 1;
    this.changed(layer);
  }

  showOnly(layer, code) {
    this.add(layer).hidden.fill(1)[code + 1] = 0;
    this.changed(layer);
  }

  changed(layer) {
    for (const box of this.ofLayer.get(layer)?.card.querySelectorAll("[type=checkbox]") ?? []) {
      box.checked = !this.hides(layer, Number(box.dataset.code));
    }
    this.onChange();
  }

  add(layer) {
    if (this.ofLayer.has(layer)) return this.ofLayer.get(layer);
    const filter = { hidden: layer.codes && new Uint8Array(layer.names.length + 1), low: -Infinity, high: Infinity };
    const remove = () => {
      filter.card.remove();
      this.ofLayer.delete(layer);
      byId("add-filter").focus();
      this.onChange();
    };
    const title = layerTitle(layer);
    const close = make(
      "button",
      { className: "close", ariaLabel: `Remove the filter on ${title}`, onclick: remove },
      "×",
    );
    const parts = [
      ...(layer.values ? this.rangeControls(layer, filter) : []),
      ...(layer.codes ? this.classControls(layer, filter) : []),
    ];
    filter.card = make("fieldset", { className: "filter", ariaLabel: title }, close, make("b", {}, title), ...parts);
    byId("filters").append(filter.card);
    this.ofLayer.set(layer, filter);
    return filter;
  }

  classControls(layer, { hidden }) {
    const [codes, list] = [classesToList(this.data, layer), make("div", { className: "classes" })];
    const entry = (code) => {
      const box = make("input", {
        type: "checkbox",
        checked: !hidden[code + 1],
        dataset: { code },
        onchange: () => this.toggle(layer, code),
      });
      const count = make("span", { className: "quiet" }, formatCount(layer.counts[code + 1]));
      return make("label", {}, box, make("span", { className: "name" }, shorten(className(layer, code), 80)), count);
    };
    const narrow = (part) => {
      const found = codes.filter((code) => className(layer, code).toLowerCase().includes(part.toLowerCase()));
      const rest =
        found.length > MOST_FILTER_ENTRIES ? `and ${formatCount(found.length - MOST_FILTER_ENTRIES)} more` : "";
      list.replaceChildren(
        ...found.slice(0, MOST_FILTER_ENTRIES).map(entry),
        make("div", { className: "quiet" }, rest),
      );
    };
    narrow("");
    const setAll = (text, isHidden) =>
      make("button", { className: "link", onclick: () => hidden.fill(isHidden) && this.changed(layer) }, text);
    const finder = make("input", {
      placeholder: "Find a class",
      ariaLabel: "Find a class",
      oninput: ({ target }) => narrow(target.value),
    });
    return [
      make("div", { className: "choices" }, setAll("All", 0), setAll("None", 1), codes.length > 12 && finder),
      list,
    ];
  }

  // A histogram to drag across, and two fields.
  rangeControls(layer, filter) {
    const { values, isTime } = layer;
    const { low, high } = (layer.range ??= usualRange(layer));
    const width = (high - low || 1) / N_BINS;
    const counts = new Int32Array(N_BINS);
    for (const value of values) counts[clamp(Math.floor((value - low) / width), 0, N_BINS - 1)]++;
    const most = Math.max(...counts, 1);
    const bars = Array.from(counts, (count) =>
      make("span", { style: { height: count ? `max(1px, ${percent(count / most)})` : 0 } }),
    );
    const inWords = (value) =>
      isTime ? (new Date(value).toJSON() ?? "").slice(0, 19) : formatNumber(value, high - low).replace("−", "-");
    const apply = () => {
      // A bound is rounded as the values are, so that one equal to it is inside.
      const bound = ({ valueAsNumber: value }, side) =>
        Number.isNaN(value) ? side * Infinity : values.constructor.of(value)[0];
      [filter.low, filter.high] = [bound(fields[0], -1), bound(fields[1], 1)];
      bars.forEach((bar, at) =>
        bar.classList.toggle("out", low + (at + 1) * width < filter.low || low + at * width > filter.high),
      );
      this.onChange();
    };
    const fields = [
      ["From", low],
      ["To", high],
    ].map(([ariaLabel, end]) =>
      make("input", {
        type: isTime ? "datetime-local" : "number",
        step: "any",
        ariaLabel,
        placeholder: inWords(end),
        oninput: apply,
      }),
    );
    const histogram = make("div", { className: "histogram", title: "Drag across the range to keep" }, ...bars);
    const shareAt = ({ clientX }) => (clientX - histogram.getBoundingClientRect().left) / histogram.clientWidth;
    histogram.onpointerdown = (press) => {
      histogram.setPointerCapture(press.pointerId);
      const brush = (shares) => {
        shares.forEach(
          (share, at) => (fields[at].value = share > 0 && share < 1 ? inWords(low + share * (high - low)) : ""),
        );
        apply();
      };
      brush([0, 1]);
      histogram.onpointermove = (event) => brush([press, event].map(shareAt).sort((a, b) => a - b));
    };
    histogram.onlostpointercapture = () => (histogram.onpointermove = null);
    return [!layer.codes && histogram, make("div", { className: "bounds" }, fields[0], "to", fields[1])];
  }
}
