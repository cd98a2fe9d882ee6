// The panel's frame: the status, the steps back and forward, the tabs, the tab About, and where the focus goes.

import { hover } from "./cards.js";
import { data } from "./data.js";
import { byId, fill, make, narrowScreen, tableRow } from "./dom.js";
import { capitalize, counted, formatCount, shorten } from "./format.js";
import { focusEntry } from "./lists.js";
import { canStep, clearSelection, on, openTab, pick, state, step } from "./state.js";
import { undo } from "./tags.js";

/** @type {Tab[]} */
const TABS = ["selection", "clusters", "review", "filter", "about"];

function showStatus() {
  const { points, cluster, list, whenEmpty } = state.selection;
  const name = cluster?.name ?? list?.title;
  const count = `${formatCount(points.length)} of ${counted(data.nRows, "point")}`;
  const ending = name
    ? `: ${shorten(name, 44)}`
    : points.length < data.nRows
      ? "."
      : ": there is no rest to compare with.";
  byId("status").textContent = points.length ? count + ending : (whenEmpty ?? "Lasso some points, or click one.");
  byId("status").classList.toggle("strong", points.length > 0);
}

function showAbout() {
  const { name, quality, caveats } = state.map;
  byId("quality-title").textContent = name ? `Quality of ${name}` : "Quality";
  const rows = quality.map(({ name, value, meaning }) =>
    tableRow(
      make("div", {}, capitalize(name), make("div", { className: "quiet" }, meaning)),
      value.toFixed(3).replace("-", "−"),
    ),
  );
  fill("quality", ...rows);
  fill("caveats", ...caveats.map((line) => make("li", {}, line)));
}

function openPanel(isOpen = true) {
  document.body.classList.toggle("open", isOpen);
  byId("toggle-panel").ariaExpanded = String(isOpen);
}

/** The panes lie on one another and are never taken out, so that each keeps its place. */
function showPanes() {
  const { tab, picked, selection } = state;
  byId("picked").inert = picked < 0;
  byId("tabbed").inert = picked >= 0;
  for (const name of TABS) {
    byId(name).inert = name !== tab;
    Object.assign(byId(`tab-${name}`), { ariaSelected: String(name === tab), tabIndex: name === tab ? 0 : -1 });
  }
  byId("tab-selection").hidden = !selection.points.length;
  byId("back").ariaDisabled = String(!canStep(-1));
  byId("forward").ariaDisabled = String(!canStep(1));
}

/** If what had the focus in the panel has gone, the nearest thing to it takes over. It listens last. */
function keepFocus() {
  let [lastEntry, wasInPanel] = [-1, false];
  addEventListener("focusin", ({ target }) => {
    if (!(target instanceof HTMLElement)) return;
    wasInPanel = byId("panel").contains(target);
    const entry = target.closest("#rows [data-row]");
    if (entry instanceof HTMLElement) lastEntry = Number(entry.dataset.row);
  });
  on(["tab", "tags", "color"], () => {
    const focused = document.activeElement;
    const isLost = !focused || focused === document.body || focused.closest("[inert], [hidden]");
    if (!wasInPanel || !isLost || !document.hasFocus()) return;
    if (state.picked >= 0) byId("picked").focus();
    else if (state.tab !== "selection") byId(`tab-${state.tab}`).focus();
    else if (!byId("rows").querySelector(`[data-row="${lastEntry}"]`)) byId("selection").focus();
    else focusEntry(byId("rows"), lastEntry);
    hover(-1);
  });
}

/** @param {KeyboardEvent} event */
function shortcut(event) {
  const isTyping = event.target instanceof HTMLInputElement && !["checkbox", "range"].includes(event.target.type);
  if (event.key === "Escape") {
    const wasInList = byId("panel").contains(document.activeElement) && state.selection.query !== undefined;
    if (state.picked >= 0) pick(-1);
    else if (event.target !== byId("tag")) {
      clearSelection();
      if (wasInList) byId("search").focus();
    }
  } else if (isTyping) return;
  else if (event.key === "/") byId("search").focus();
  else if (event.key === "z" && (event.ctrlKey || event.metaKey)) undo();
  else return;
  event.preventDefault();
}

export function connectPanel() {
  document.title = byId("title").textContent = data.title;
  byId("subtitle").textContent = byId("subtitle").title = data.subtitle;
  fill("notes", ...data.notes.map((note) => make("li", {}, note)));
  for (const name of TABS) byId(`tab-${name}`).onclick = () => openTab(name);
  byId("tabs").onkeydown = ({ key }) => {
    const tabs = TABS.filter((name) => !byId(`tab-${name}`).hidden);
    const next = tabs[tabs.indexOf(state.tab) + Number(key === "ArrowRight") - Number(key === "ArrowLeft")];
    if (!next || next === state.tab) return;
    openTab(next);
    byId(`tab-${next}`).focus();
  };
  byId("back").onclick = () => step(-1);
  byId("forward").onclick = () => step(1);
  byId("toggle-panel").onclick = () => openPanel(!document.body.classList.contains("open"));
  addEventListener("keydown", shortcut);
  on(["selection"], showStatus);
  on(["map"], showAbout);
  let { found } = state.selection;
  on(["selection", "row"], () => {
    const isRefiltered = found && found === state.selection.found;
    found = state.selection.found;
    hover(-1);
    if (state.picked >= 0 || (state.selection.points.length && !isRefiltered)) openPanel();
  });
  on(["tab"], showPanes);
  keepFocus();
  openPanel(!narrowScreen.matches);
  showStatus();
  showAbout();
  showPanes();
}
