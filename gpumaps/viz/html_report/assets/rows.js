// Rows as people see them: in the tooltip, in the card of a clicked row, and in lists.

import { byId, clamp, formatCount, keep, layerText, layerTitle, make, rowName, rowText, shorten } from "./data.js";
import { classDot } from "./panels.js";
import { featureLayer } from "./selection.js";
import { hasImage, thumbnail } from "./thumbnails.js";

const MOST_TOOLTIP_FIELDS = 12;
const MOST_TABLE_COLUMNS = 12;

// A few numbers count as columns, if the page has each row's own. A category says nothing that metadata would not.
function numberLayers(data) {
  const { names = [], isCategory, columns } = data.features ?? {};
  const numbers = [...names.keys()].filter((feature) => !isCategory[feature]);
  if (numbers.length > data.fewNumbers) return [];
  return numbers.filter((feature) => columns[feature].values).map((feature) => featureLayer(data, feature));
}

function rowColumns(data, colorLayer, isBrief) {
  const own = colorLayer?.isEstimate ? null : colorLayer;
  const layers = [
    ...new Set([data.label, own, ...data.columns.filter((layer) => layer !== data.group), data.group]),
  ].filter(Boolean);
  const titles = layers.map(layerTitle);
  data.numbers ??= numberLayers(data);
  return [...layers, ...data.numbers.filter(({ name }) => !titles.includes(name))].map((layer) => ({
    layer,
    title: layerTitle(layer),
    text: (point) => layerText(layer, point, isBrief),
  }));
}

function cellOf({ layer, text }, point, colorLayer) {
  const dot = layer.codes && layer === colorLayer && classDot(layer, layer.codes[point]);
  return make("span", { dir: "auto" }, dot, shorten(text(point), 120));
}

export function rowCard(data, point, colorLayer, isBrief) {
  const columns = rowColumns(data, colorLayer, isBrief).filter(({ text }) => text(point));
  const fields = columns.slice(0, isBrief ? MOST_TOOLTIP_FIELDS : Infinity);
  const text = rowText(data, point);
  // A bare number over a picture of a digit would be taken for its label.
  const name = rowName(data, point).replace(/^\d+$/, "Id $&");
  const place = data.ids?.[point] && make("span", { className: "quiet" }, `Row ${point}`);
  return [
    hasImage(data, point) && thumbnail(data, point),
    make("div", { className: "heading" }, make("b", { dir: "auto" }, shorten(name, 120)), " ", place),
    text && make("p", { className: "text", dir: "auto" }, isBrief ? shorten(text, 300) : text),
    make(
      "dl",
      {},
      ...fields.flatMap((column) => [make("dt", {}, column.title), make("dd", {}, cellOf(column, point, colorLayer))]),
    ),
    fields.length < columns.length &&
      make("p", { className: "quiet" }, `Click for ${columns.length - fields.length} more.`),
  ].filter(Boolean);
}

export function showTooltip(children, x, y) {
  const tooltip = byId("tooltip");
  tooltip.replaceChildren(...children);
  tooltip.hidden = !children.length;
  if (tooltip.hidden) return;
  const beside = (at, size, room) =>
    clamp(at + 16 + size < room ? at + 16 : at - 16 - size, 4, Math.max(room - size - 4, 4));
  tooltip.style.translate = `${beside(x, tooltip.offsetWidth, innerWidth)}px ${beside(y, tooltip.offsetHeight, innerHeight)}px`;
}

// A sheet of thumbnails or a table, which grows on request. `on` has pick(point) and hover(point, x, y).
export function rowList(data, points, colorLayer, on) {
  const pictured = data.images ? keep(points, (point) => hasImage(data, point)) : [];
  const isSheet = pictured.length > 0 && (points.length > 20 || pictured.length === points.length);
  const listed = isSheet ? pictured : points;
  const columns = rowColumns(data, null, true).slice(0, MOST_TABLE_COLUMNS);
  const entry = (point) => {
    const hover = ({ currentTarget }) => {
      const { left, top } = currentTarget.getBoundingClientRect();
      on.hover(point, left, top);
    };
    const leave = () => on.hover(-1);
    const handlers = {
      dataset: { row: point },
      onclick: () => on.pick(point),
      onpointerenter: hover,
      onpointerleave: leave,
    };
    const button = (properties, ...children) =>
      make("button", { onfocus: hover, onblur: leave, ...properties }, ...children);
    if (isSheet) return button({ ...handlers, ariaLabel: rowName(data, point) }, thumbnail(data, point));
    const name = shorten(rowName(data, point), 40);
    if (!data.texts) {
      const cells = columns.map((column) => make("td", {}, cellOf(column, point, colorLayer)));
      return make("tr", handlers, make("td", {}, button({}, data.ids ? name : point)), ...cells);
    }
    const about = make("div", { className: "quiet" }, name, " ", data.label && cellOf(columns[0], point, colorLayer));
    const text = make("div", { className: "excerpt", dir: "auto" }, shorten(rowText(data, point), 200));
    return make("tr", handlers, make("td", {}, button({}, text, about)));
  };

  const body = make(isSheet ? "div" : "tbody", { className: isSheet ? "sheet" : "" });
  const titles = [data.ids ? "Id" : "Row", ...columns.map(({ title }) => title)];
  const head = !data.texts && make("thead", {}, make("tr", {}, ...titles.map((title) => make("th", {}, title))));
  const more = make("button", { className: "link", onclick: () => extend(isSheet ? 120 : 50) });
  const extend = (count) => {
    body.append(...Array.from(listed.slice(body.children.length, body.children.length + count), entry));
    more.textContent = `Show more (${formatCount(listed.length - body.children.length)})`;
    more.hidden = body.children.length === listed.length;
  };
  extend(isSheet ? 24 : listed.length <= 10 ? 10 : 6);
  return [isSheet ? body : make("div", { className: "listing" }, make("table", {}, head, body)), more];
}

// `on` also has select(points), and offer(), which picks the nearest row whose neighbours are known.
export function showPicked(data, point, neighbors, colorLayer, on) {
  byId("picked").hidden = point < 0;
  if (point < 0) return;
  byId("card").replaceChildren(...rowCard(data, point, colorLayer, false));
  const link = (text, onclick) => make("button", { className: "link", onclick }, text);
  if (!neighbors) {
    byId("neighbors-about").replaceChildren(
      "The page does not hold this row's neighbours. ",
      link("Go to the nearest row that has them", on.offer),
    );
    return byId("neighbors").replaceChildren();
  }
  const about = `Its ${neighbors.length} nearest rows in the data. Long lines lead to those placed far away. `;
  byId("neighbors-about").replaceChildren(
    about,
    link("Select them", () => on.select([point, ...neighbors])),
  );
  byId("neighbors").replaceChildren(...rowList(data, neighbors, colorLayer, on));
}
