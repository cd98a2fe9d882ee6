// Holds the page's state, and connects the controls, the map, the panel and any page that embeds this one.

import { download, selectionCsv } from "./csv.js";
import { byId, darkTheme, formatCount, keep, keepAmong, layerTitle, loadData, make } from "./data.js";
import { Filters, markLegend, pointColors, showLegend } from "./filters.js";
import { MapView } from "./map.js";
import {
  fill,
  showFeatures,
  showGroupSummary,
  showGroups,
  showKeywords,
  showMeans,
  showMix,
  showText,
} from "./panels.js";
import { rowCard, rowList, showPicked, showTooltip } from "./rows.js";
import { featureLayer, findRows, keywords, mostTypicalFirst, neighborsOf, topFeatures } from "./selection.js";
import { decodeImages } from "./thumbnails.js";

const data = await loadData();
if (data.images) await decodeImages(data.images);

// `selection` is in rising order, and `typical` has its points as they are listed.
// `found` has a search's rows, hidden or not.
const state = { layer: null, selection: new Int32Array(), typical: [], found: null, picked: -1, hovered: -1 };
let searchTimer;
const actions = { pick, hover, lasso, select: lasso, offer };
const map = new MapView(byId("map"), data, actions);
const filters = new Filters(data, applyFilters);
const tellHost = (message) => parent !== window && parent.postMessage(message, "*");

function hint() {
  if (map.camera.turns && map.tool === "pan") return "Drag to rotate, or choose Lasso to select points.";
  return "Lasso some points to see them, or click one for its neighbours.";
}

function select(points, { group, found = null, whenEmpty = hint(), isQuiet = false, isRefiltered = false } = {}) {
  state.found = found;
  if (!found) {
    clearTimeout(searchTimer);
    byId("search").value = "";
  }
  const selection = (state.selection = Int32Array.from(points).sort());
  const hasRest = selection.length < data.nRows;
  const isComparable = selection.length > 0 && hasRest;
  const count = `${formatCount(selection.length)} of ${formatCount(data.nRows)} points`;
  const status = `${group ? `${group.name}: ` : ""}${count}${hasRest ? "." : ": there is no rest to compare with."}`;
  byId("status").textContent = selection.length ? status : whenEmpty;
  byId("actions").hidden = !selection.length;

  const first = group?.typical ?? [];
  state.typical = new Int32Array(selection.length);
  state.typical.set(first);
  state.typical.set(
    keep(mostTypicalFirst(data, selection), (point) => !first.includes(point)),
    first.length,
  );
  showGroupSummary(data, group);
  showKeywords(
    group?.keywords.length ? group.keywords : data.words && isComparable ? keywords(data, selection) : [],
    searchFor,
  );
  showMeans(data, selection);
  showFeatures(data, group?.features ?? (data.features && isComparable ? topFeatures(data, selection) : []), (name) => {
    const feature = data.features?.names.indexOf(name) ?? -1;
    if (feature >= 0) colorBy(String(feature));
  });
  state.picked = -1;
  showRows();
  focusPoints();
  if (selection.length && !isRefiltered) openPanel();
  if (!isQuiet) tellHost({ gpumaps: "selection", rows: selection });
}

// The parts of the panel that show the present colours.
function showRows() {
  const { layer, selection, typical, picked } = state;
  fill("rows", selection.length ? rowList(data, typical, layer, actions) : []);
  showMix(
    data,
    [layer !== data.group && layer, data.label, data.group].find((one) => one?.codes),
    selection,
  );
  const neighbors = neighborsOf(data.neighbors, picked);
  showPicked(data, picked, neighbors, layer, actions);
  map.mark({ picked, neighbors: neighbors ?? [] });
}

// The selection stands out; or else, of a measure that few points have, those points.
function focusPoints() {
  const { layer, selection } = state;
  const selected = keepAmong(data, selection, map.shown);
  const nHidden = selection.length - selected.length;
  fill("hidden-rows", nHidden ? [`The filters hide ${formatCount(nHidden)} of these rows. They stay selected.`] : []);
  const showsScored = !selection.length && layer?.role === "quality" && layer.values.includes(NaN);
  map.setFocus(showsScored ? keep(map.shown, (point) => !Number.isNaN(layer.values[point])) : selected);
}

function lasso(points) {
  select(points, { whenEmpty: "The lasso holds no points." });
}

function pick(point) {
  if (point < 0 && state.picked < 0) return clear();
  state.picked = point;
  hover(-1);
  const hadFocus = byId("panel").contains(document.activeElement);
  showRows();
  if (point < 0) return;
  openPanel();
  map.reveal(point);
  if (hadFocus) byId("picked").focus();
}

function offer() {
  const known = keep(map.shown, (point) => data.neighbors.places[point] >= 0);
  pick(map.camera.nearest(known, map.camera.x(state.picked), map.camera.y(state.picked)));
}

function hover(point, x, y) {
  if (point < 0 && state.hovered < 0) return;
  state.hovered = point;
  map.mark({ hovered: point });
  showTooltip(point < 0 ? [] : rowCard(data, point, state.layer, true), x, y);
}

function clear() {
  select([]);
}

function searchFor(query) {
  byId("search").value = query;
  if (query.trim()) selectFound(findRows(data, query));
  else clear();
}

function selectFound(found, isRefiltered = false) {
  const whenEmpty = found.length ? "The filters hide every row that matches." : "No row matches.";
  select(keepAmong(data, found, map.shown), { found, whenEmpty, isRefiltered });
}

const layerKey = ({ role, name }) => (role === "metadata" ? `metadata:${name}` : name);

// A choice is a layer's key or a feature's number.
const featureLayers = new Map();
function layerOf(choice) {
  if (!/^\d+$/.test(choice)) return data.layers.find((layer) => layerKey(layer) === choice) ?? null;
  if (!featureLayers.has(choice)) {
    for (const [key, layer] of featureLayers) if (!filters.ofLayer.has(layer)) featureLayers.delete(key);
    featureLayers.set(choice, featureLayer(data, Number(choice)));
  }
  return featureLayers.get(choice);
}

function colorBy(choice) {
  byId("color").value = choice;
  state.layer = layerOf(choice);
  byId("groups").classList.toggle("colored", choice === "group");
  map.setColors(state.layer, pointColors(data, state.layer));
  showLegend(data, state.layer, filters);
  showRows();
  focusPoints();
}

function applyFilters() {
  const shown = filters.passing();
  map.setShown(shown);
  if (state.found) selectFound(state.found, true);
  else focusPoints();
  markLegend(state.layer, filters);
  byId("select-shown").hidden = shown.length === data.nRows;
  const [count, total, most] = [shown.length, data.nRows, map.renderer.mostPoints];
  const drawn =
    count === total && count <= most
      ? `all ${formatCount(total)}`
      : `${formatCount(Math.min(count, most))} of ${formatCount(total)}`;
  const why = most < Infinity ? `This browser has no WebGL. Drawing ${count > most ? "a sample of " : ""}` : "Drawing ";
  byId("drawn").textContent = `${why}${drawn} points`;
}

function openPanel(isOpen = true) {
  document.body.classList.toggle("open", isOpen);
  byId("toggle-panel").setAttribute("aria-expanded", isOpen);
  if (isOpen) byId("panel").scrollTop = 0;
}

function chooseTool(tool) {
  map.tool = byId("map").dataset.tool = tool;
  for (const id of ["lasso", "pan"]) byId(id).setAttribute("aria-pressed", id === tool);
  if (!state.selection.length) byId("status").textContent = hint();
}

function chooseView() {
  map.look(byId("view").value.split(",").map(Number));
  byId("pan").textContent = map.camera.turns ? "Rotate" : "Pan";
  chooseTool(map.camera.turns ? "pan" : "lasso");
}

function listChoices(select, withEstimates, ...extra) {
  const options = (...roles) =>
    data.layers
      .filter(({ role }) => roles.includes(role))
      .map((layer) => new Option(layerTitle(layer), layerKey(layer)));
  const features = (data.features?.names ?? []).flatMap((name, at) =>
    withEstimates || data.features.columns[at].values ? new Option(name, at) : [],
  );
  select.append(...options("label", "group"), ...extra);
  for (const [label, group] of [
    ["Metadata", options("metadata")],
    ["Quality", options("quality")],
    ["Feature", features],
  ]) {
    if (group.length) select.append(make("optgroup", { label }, ...group));
  }
}

function connectControls() {
  byId("search").oninput = ({ target }) => {
    clearTimeout(searchTimer);
    searchTimer = setTimeout(() => searchFor(target.value), 200);
  };
  byId("color").onchange = ({ target }) => colorBy(target.value);
  byId("view").onchange = chooseView;
  byId("show-names").onchange = ({ target }) => (byId("names").hidden = !target.checked);
  // A button, as the arrow keys change a closed list's value at every step.
  byId("add-filter").onclick = () =>
    filters
      .add(layerOf(byId("filter-by").value))
      .card.querySelector("input")
      .focus();
  const clicks = {
    lasso: () => chooseTool("lasso"),
    pan: () => chooseTool("pan"),
    "zoom-in": () => map.zoomBy(2),
    "zoom-out": () => map.zoomBy(0.5),
    reset: () => map.look(),
    strays: () => map.showStrays(),
    clear,
    unpick: () => pick(-1),
    "select-shown": () => lasso(map.shown),
    "toggle-panel": () => openPanel(!document.body.classList.contains("open")),
    download: () => download(selectionCsv(data, state.selection), "selection.csv"),
    picture: async () => download(await map.picture(), "map.png"),
  };
  for (const [id, onclick] of Object.entries(clicks)) byId(id).onclick = onclick;
  addEventListener("keydown", (event) => {
    if (event.key === "Escape") pick(-1);
    if (event.key !== "/" || event.target.matches("input")) return;
    event.preventDefault();
    byId("search").focus();
  });
  darkTheme.onchange = () => colorBy(byId("color").value);
}

function connectHost() {
  const setSelection = (rows, isQuiet) => {
    select(
      [...new Set(rows)].filter((row) => Number.isInteger(row) && row >= 0 && row < data.nRows),
      { isQuiet },
    );
  };
  window.gpumaps = {
    get selection() {
      return [...state.selection];
    },
    set selection(rows) {
      setSelection(rows, false);
    },
    toScreen(spot) {
      const [{ left, top }, [x, y]] = [byId("map").getBoundingClientRect(), map.camera.locate(spot)];
      return [left + x, top + y];
    },
  };
  addEventListener("message", ({ source, data: message }) => {
    if (source === parent && message?.gpumaps === "select") setSelection(message.rows, true);
  });
  tellHost({ gpumaps: "ready" });
}

showText(data);
showGroups(data, (code) => {
  select(
    keep(data.points, (point) => data.group.codes[point] === code),
    { group: data.groups[code] },
  );
  byId("selection").focus();
});
listChoices(byId("color"), true, new Option("None", "none"));
listChoices(byId("filter-by"), false);
byId("view-choice").hidden = data.axes.length < 3;
if (data.axes.length === 3) byId("view").append(new Option("3-D", "0,1,2"));
for (const [a, b] of [
  [0, 1],
  [0, 2],
  [1, 2],
])
  byId("view").append(new Option(`z${a + 1}, z${b + 1}`, [a, b]));
openPanel(innerWidth > 760);
chooseView();
applyFilters();
colorBy(byId("color").value);
select([], { isQuiet: true });
map.resize();
connectControls();
connectHost();
document.body.dataset.ready = "true";
