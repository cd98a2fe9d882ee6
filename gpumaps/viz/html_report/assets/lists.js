// Rows in a list that grows on request: a sheet of thumbnails, a column of texts, or a table.

import { keep } from "./arrays.js";
import { cellOf, hover, rowColumns } from "./cards.js";
import { data, rowName, rowNumber, rowText } from "./data.js";
import { byId, link, make, narrowScreen } from "./dom.js";
import { formatCount, shorten } from "./format.js";
import { hasClasses, label, layerText, layerTitle, tagLayer } from "./layers.js";
import { pick, state } from "./state.js";
import { hasImage, thumbnail } from "./thumbnails.js";

const MOST_TABLE_COLUMNS = 12;

// Gives a row's entry the focus, or else the first.
/** @type {(list: Element, point?: number) => boolean} */
export function focusEntry(list, point) {
  const entry = list.querySelector(point === undefined ? "[data-row]" : `[data-row="${point}"]`);
  const button = entry?.closest("button") ?? entry?.querySelector("button");
  button?.focus();
  return Boolean(button);
}

/** The tooltip stays on the map, so that it hides nothing in the panel. A phone has no room. @param {number} point */
function handlersOf(point) {
  /** @param {Event} event */
  const enter = ({ currentTarget }) => {
    const [area, entry] = [byId("map"), /** @type {Element} */ (currentTarget)].map((one) =>
      one.getBoundingClientRect(),
    );
    if (!narrowScreen.matches) hover(point, area.right + 12, Math.min(entry.top - 16, area.bottom), area);
  };
  const leave = () => hover(-1);
  return {
    ofEntry: { dataset: { row: point }, onclick: () => pick(point), onpointerenter: enter, onpointerleave: leave },
    ofButton: { onfocus: enter, onblur: leave },
  };
}

/** The column whose classes the entries show: the one that colours the map, or else the labels. */
const shownClasses = () => [state.layer, label].filter(hasClasses).find((layer) => layer.role !== "cluster" || !label);

/** @type {(point: number, note?: Note) => HTMLElement} */
function sheetEntry(point, note) {
  const [{ ofEntry, ofButton }, classes] = [handlersOf(point), shownClasses()];
  const picture = hasImage(point) ? thumbnail(point) : make("span", { className: "image" }, rowName(point));
  if (classes) picture.style.borderBottom = `3px solid ${classes.colors[classes.codes[point]] ?? "var(--missing)"}`;
  const captions = [classes && layerText(classes, point), note?.text(point)];
  return make(
    "button",
    { ...ofEntry, ...ofButton, ariaLabel: [rowName(point), ...captions].filter(Boolean).join(", ") },
    picture,
    ...captions.map((caption) => caption && make("span", { className: "name", dir: "auto" }, caption)),
  );
}

/** @type {(point: number, note?: Note) => HTMLElement} */
function textEntry(point, note) {
  const [{ ofEntry, ofButton }, classes] = [handlersOf(point), shownClasses()];
  const pictures = [point, note?.partner?.(point) ?? -1].filter(hasImage).map(thumbnail);
  const text = data.texts && make("div", { className: "excerpt", dir: "auto" }, shorten(rowText(point), 200));
  const cells = [classes, classes !== tagLayer && layerText(tagLayer, point) && tagLayer].map(
    (one) => one && cellOf(one, point),
  );
  const about = make("div", { className: "quiet about" }, make("span", {}, shorten(rowName(point), 40)), ...cells);
  const remark = note && make("div", { className: "note", dir: "auto" }, note.text(point));
  return make(
    "button",
    { ...ofEntry, ...ofButton },
    ...pictures,
    make("div", { className: "facts" }, text, about, note?.isLong && remark),
    !note?.isLong && remark,
  );
}

/** @type {(point: number, columns: Layer[], note?: Note) => HTMLElement} */
function tableEntry(point, columns, note) {
  const { ofEntry, ofButton } = handlersOf(point);
  const name = make("button", ofButton, data.ids ? shorten(rowName(point), 40) : rowNumber(point));
  const cells = [name, ...(note ? [note.text(point)] : []), ...columns.map((layer) => cellOf(layer, point))];
  return make("tr", ofEntry, ...cells.map((cell) => make("td", {}, cell)));
}

/** The arrow keys go from one entry to the next. @param {KeyboardEvent} event */
function walk(event) {
  const entry = /** @type {Element} */ (event.target).closest("[data-row]");
  const next = /^Arrow(Down|Right)$/.test(event.key)
    ? entry?.nextElementSibling
    : /^Arrow/.test(event.key) && entry?.previousElementSibling;
  if (!next) return;
  event.preventDefault();
  (next.closest("button") ?? next.querySelector("button"))?.focus();
}

// `memory` keeps its length.
/** @type {(points: Points, note?: Note, memory?: {nListed?: number}) => HTMLElement[]} */
export function rowList(points, note, memory = {}) {
  // Where the page has the pictures of only some rows, a long list is of those.
  const pictured = data.images && !note && points.length > 20 ? keep(points, hasImage) : points;
  const listed = pictured.length ? pictured : points;
  const isSheet = !note?.isLong && listed.some(hasImage);
  const isTable = !isSheet && !data.texts && !data.images;
  const columns = rowColumns(null).slice(0, MOST_TABLE_COLUMNS);
  /** @param {number} point */
  const entry = (point) =>
    isTable ? tableEntry(point, columns, note) : (isSheet ? sheetEntry : textEntry)(point, note);

  const body = make(isTable ? "tbody" : "div", {
    className: isSheet ? "sheet" : isTable ? "" : "entries",
    onkeydown: walk,
  });
  const more = link("", () => {
    const first = listed[body.children.length];
    extendTo(body.children.length + (isSheet ? 120 : 50));
    focusEntry(body, first);
  });
  /** @param {number} count */
  const extendTo = (count) => {
    body.append(...Array.from(listed.slice(body.children.length, count), entry));
    memory.nListed = body.children.length;
    more.textContent = `Show more (${formatCount(listed.length - memory.nListed)})`;
    more.hidden = memory.nListed === listed.length;
  };
  extendTo(Math.max(memory.nListed ?? 0, isSheet || note ? 20 : listed.length <= 10 ? 10 : 6));
  if (!isTable) return [body, more];
  const titles = [data.ids ? data.idName : "Row", ...(note ? [note.title] : []), ...columns.map(layerTitle)];
  const head = make("thead", {}, make("tr", {}, ...titles.map((title) => make("th", {}, title))));
  return [make("div", { className: "listing" }, make("table", {}, head, body)), more];
}
