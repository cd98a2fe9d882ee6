// The legend under the map.

import { keep } from "./arrays.js";
import { rampColors } from "./colors.js";
import { allPoints } from "./data.js";
import { byId, dot, make } from "./dom.js";
import { hidesClass, showOnly, toggleClass } from "./filters.js";
import { counted, formatCount, shorten } from "./format.js";
import {
  classesToList,
  className,
  classSizes,
  hasClasses,
  hasNumbers,
  layerTitle,
  scaleText,
  usualRange,
} from "./layers.js";
import { on, state } from "./state.js";

const MOST_ENTRIES = 200;
const LONGEST_NAME = 56;

/** @param {Classes} layer */
function classEntries(layer) {
  const all = classesToList(layer);
  const codes = all.filter((code, at) => at < MOST_ENTRIES || code < 0);
  const buttons = codes.map((code) => {
    const name = className(layer, code);
    const size = counted(classSizes(layer)[code + 1], "point");
    const title = `${name}: ${size}. Click to hide; with Shift, to hide the others.`;
    /** @param {MouseEvent} event */
    const onclick = ({ shiftKey }) => (shiftKey ? showOnly(layer, code) : toggleClass(layer, code));
    const entry = [dot(layer.colors[code]), name.length > LONGEST_NAME ? shorten(name, LONGEST_NAME) : name];
    return make("button", { title, onclick, dataset: { code } }, ...entry);
  });
  const rest = codes.length < all.length && `and ${formatCount(all.length - codes.length)} more: search for them`;
  return [...buttons, rest && make("span", {}, rest)];
}

/** @param {Scale} layer */
function scaleEntries(layer) {
  const { low, high, isCut } = usualRange(layer);
  const verdicts = layer.highIsBad ? ["better", "worse"] : layer.highIsBad === false ? ["worse", "better"] : [];
  const ends = [`${isCut ? "≤ " : ""}${scaleText(layer, low)}`, `${isCut ? "≥ " : ""}${scaleText(layer, high)}`];
  const [from, to] = ends.map((end, at) => make("span", {}, end, verdicts[at] && ` (${verdicts[at]})`));
  const ramp = make("span", { className: "ramp", style: { background: `linear-gradient(90deg, ${rampColors()})` } });
  const nMissing = keep(allPoints, (point) => Number.isNaN(layer.values[point])).length;
  const why = layer.role === "quality" ? "not scored" : "with no value";
  return [
    make("span", { className: "scale" }, make("b", {}, layerTitle(layer)), from, ramp, to),
    nMissing > 0 && make("span", {}, dot(), `${counted(nMissing, "point")} ${why}`),
  ];
}

function markHidden() {
  for (const button of byId("legend").querySelectorAll("button")) {
    button.ariaPressed = String(!hidesClass(state.layer, Number(button.dataset.code)));
  }
}

export function connectLegend() {
  on(["color"], () => {
    const { layer } = state;
    const entries = hasClasses(layer) ? classEntries(layer) : hasNumbers(layer) ? scaleEntries(layer) : [];
    byId("legend").replaceChildren(...entries.flatMap((entry) => entry || []));
  });
  on(["color", "shown"], markHidden);
}
