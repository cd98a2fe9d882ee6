// The lists to review, the reader's tags, and the bar that tags or relabels rows.

import { joined } from "./arrays.js";
import { downloadRows } from "./csv.js";
import { asPoints, data, keepAmong, rowName } from "./data.js";
import { byId, fill, make } from "./dom.js";
import { counted, formatCount, shorten } from "./format.js";
import { hasClasses, label, layerText } from "./layers.js";
import { ofFound, on, select, state } from "./state.js";
import { edits, formerLabel, relabel, tag, undo } from "./tags.js";

/** @type {WeakMap<ReviewList, Map<number, number>>} */
const othersOfList = new WeakMap();

// What the list of that kind has for a row, or -1.
/** @type {(kind: ReviewList["kind"], point: number) => number} */
function otherOf(kind, point) {
  const list = data.lists.find((one) => one.kind === kind);
  if (!list) return -1;
  if (!othersOfList.has(list))
    othersOfList.set(list, new Map(Array.from(list.rows, (row, at) => [row, list.others?.[at] ?? -1])));
  return othersOfList.get(list)?.get(point) ?? -1;
}

/** @param {number} point */
export const suggestedLabel = (point) => label?.names?.[otherOf("labels", point)] ?? "";
/** @param {number} point */
export const originalOf = (point) => otherOf("duplicates", point);

/** @type {(list: ReviewList) => Note} */
export function noteOf(list) {
  if (list.kind === "duplicates") {
    /** @param {number} point */
    const text = (point) => `repeats ${shorten(rowName(originalOf(point)), 40)}`;
    return { title: "Original", isLong: true, partner: originalOf, text };
  }
  if (list.kind === "labels") {
    /** @param {number} point */
    const text = (point) => (formerLabel(point) === null ? `${suggestedLabel(point)}?` : "relabelled");
    return { title: "Suggested", text };
  }
  const { layers } = data.maps.find(({ lists }) => lists.includes(list)) ?? data;
  const layer = /** @type {Layer} */ (layers.find(({ name, role }) => role === "quality" && name === list.layer));
  return { title: "Score", text: (point) => layerText(layer, point) };
}

/** @type {(title: string, count: number, about: string, onclick: () => void) => HTMLElement} */
const entryOf = (title, count, about, onclick) =>
  make(
    "button",
    { className: "group", disabled: !count, onclick },
    make("span", { className: "badge" }, count ? formatCount(count) : "none"),
    make("b", { dir: "auto" }, title),
    about && make("div", { className: "quiet" }, about),
  );

function showLists() {
  const entries = [...data.lists, ...state.map.lists].map((list) =>
    entryOf(list.title, list.rows.length, list.about, () => select(ofFound(list.rows, { list }))),
  );
  fill("lists", ...entries);
}

function showEdits() {
  /** @type {(title: string, points: Points, remove: () => void) => HTMLElement} */
  const entry = (title, points, remove) =>
    make(
      "div",
      { className: "edit" },
      entryOf(title, points.length, "", () => select({ points })),
      make("button", { className: "close", ariaLabel: `Remove ${title}`, onclick: remove }, "×"),
    );
  const entries = [
    ...[...edits.now.tags].map(([name, points]) => entry(name, points, () => tag(name, points, false))),
    ...[...edits.now.labels].map(([name, points]) =>
      entry(`Relabelled “${name}”`, points, () => relabel(null, points)),
    ),
  ];
  fill("edits", ...entries);
  byId("no-edits").hidden = entries.length > 0;
  const warning =
    entries.length > 0 && !edits.areKept && " This page cannot keep tags over a reload, so download them.";
  const last = edits.past.at(-1);
  fill("last-edit", last && make("span", { dir: "auto" }, shorten(last.what, 80)), warning);
  byId("undo").hidden = !last;
  const names = [...edits.now.tags.keys(), ...(label?.names ?? []).slice(0, 500)];
  byId("known-tags").replaceChildren(...[...new Set(names)].map((name) => new Option(name)));
}

export function connectReview() {
  const field = byId("tag");
  const target = () => (state.picked < 0 ? state.selection.points : Int32Array.of(state.picked));
  const name = () => field.value.trim();
  const isOnAll = () => keepAmong(target(), edits.now.tags.get(name()) ?? new Int32Array()).length === target().length;
  const showBar = () => {
    const count = target().length;
    byId("tagging").hidden = !count;
    field.placeholder = `Tag ${state.picked < 0 ? counted(count, "row") : "this row"}…`;
    byId("add-tag").textContent = name() && isOnAll() ? "Untag" : "Tag";
    byId("add-tag").disabled = byId("relabel").disabled = !name();
  };
  field.oninput = showBar;
  field.onkeydown = ({ key, isComposing }) => {
    if (key === "Enter" && !isComposing && name() && !isOnAll()) tag(name(), target());
  };
  byId("add-tag").onclick = () => tag(name(), target(), !isOnAll());
  byId("relabel").onclick = () => relabel(name(), target());
  byId("relabel").hidden = !hasClasses(label);
  byId("undo").onclick = undo;
  byId("download-edits").onclick = () =>
    downloadRows(asPoints(joined(...edits.now.tags.values(), ...edits.now.labels.values())), "tags.csv");
  on(["selection", "row", "tags"], showBar);
  on(["tags"], showEdits);
  on(["map"], showLists);
  showLists();
  showEdits();
}
