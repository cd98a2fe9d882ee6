// What the mouse, fingers and keys do on the map, and the buttons on it.

import { clamp, keep } from "./arrays.js";
import { hover } from "./cards.js";
import { data } from "./data.js";
import { byId } from "./dom.js";
import { formatCount } from "./format.js";
import { savePicture } from "./picture.js";
import { clearSelection, on, pick, select, state } from "./state.js";

/** @import { MapView } from "./map.js" */

const HOVER_REACH = 10;
const TOUCH_REACH = 22;
const LONGEST_CLICK = 4;
/** @type {Record<string, Spot>} */
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
/** @type {Record<string, number>} */
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

/** A slip of the hand does not cost a search or a list. @param {Points} points */
function lasso(points) {
  if (points.length || !state.selection.found)
    select({ points, isDrawn: true, whenEmpty: "The lasso holds no points." });
}

/** @param {number} point */
function click(point) {
  if (point >= 0 || state.picked >= 0) pick(point);
  else if (!state.selection.found) clearSelection();
}

// Among thumbnails, the tooltip keeps to a far corner.
/** @type {(view: MapView, point: number, spot: Spot) => void} */
function hoverAt(view, point, [x, y]) {
  const area = view.element.getBoundingClientRect();
  if (view.names.pictureAt(x, y) === undefined) hover(point, area.left + x, area.top + y);
  else
    hover(point, x < area.width / 2 ? area.right : area.left, y < area.height / 2 ? area.bottom : area.top + 36, area);
}

/** @param {MapView} view */
function connectPointers(view) {
  const { element, camera } = view;
  /** @type {Map<number, Spot>} */
  const pointers = new Map();
  /** @type {Spot | null} */
  let clickAt = null;
  /** @type {(event: MouseEvent) => Spot} */
  const spotOf = ({ clientX, clientY }) => {
    const { left, top } = element.getBoundingClientRect();
    return [clientX - left, clientY - top];
  };
  element.onpointerdown = (event) => {
    const spot = spotOf(event);
    element.setPointerCapture(event.pointerId);
    element.classList.remove("by-keys");
    pointers.set(event.pointerId, spot);
    const isAlone = pointers.size === 1 && event.button === 0;
    view.outline = isAlone && (element.dataset.tool === "lasso") !== event.shiftKey ? [spot] : null;
    clickAt = isAlone ? spot : null;
    hover(-1);
  };
  element.onpointermove = (event) => {
    const [[x, y], last] = [spotOf(event), pointers.get(event.pointerId)];
    if (!last) return hoverAt(view, view.pointAt(x, y, HOVER_REACH), [x, y]);
    pointers.set(event.pointerId, [x, y]);
    if (clickAt && Math.hypot(x - clickAt[0], y - clickAt[1]) > LONGEST_CLICK) clickAt = null;
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (view.outline) {
      view.outline.push([x, y]);
      view.drawMarks();
    } else if (other) {
      const [before, after] = [last, [x, y]].map((spot) => Math.hypot(spot[0] - other[0], spot[1] - other[1]) || 1);
      camera.pan((x - last[0]) / 2, (y - last[1]) / 2);
      view.zoomBy(after / before, (x + other[0]) / 2, (y + other[1]) / 2);
    } else view.drag(x - last[0], y - last[1], event.buttons > 1);
  };
  element.onpointerup = element.onpointercancel = (event) => {
    if (!pointers.delete(event.pointerId)) return;
    const [outline, isClick] = [view.outline, clickAt !== null];
    view.outline = clickAt = null;
    view.drawMarks();
    if (event.type === "pointercancel") return;
    if (isClick) click(view.pointAt(...spotOf(event), event.pointerType === "touch" ? TOUCH_REACH : HOVER_REACH));
    else if (outline) lasso(camera.within(state.shown, outline));
  };
  element.onpointerleave = element.onblur = () => hover(-1);
  element.oncontextmenu = (event) => event.preventDefault();
  /** @param {WheelEvent} event */
  const wheel = (event) => {
    event.preventDefault();
    hover(-1);
    // A touchpad's pinch comes as small steps of the wheel with the control key.
    const steps = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
    view.zoomBy(Math.exp(-clamp(steps, -400, 400) / 400), ...spotOf(event));
  };
  element.addEventListener("wheel", wheel, { passive: false });
}

/** The keys move the map under a cross at its middle, which points as the mouse would. @param {MapView} view */
function connectKeys(view) {
  const { element, camera } = view;
  const atCross = () =>
    camera.nearest(view.scored?.length ? view.scored : state.shown, camera.width / 2, camera.height / 2);
  element.onkeydown = (event) => {
    const { key, shiftKey, ctrlKey, metaKey, altKey } = event;
    if (ctrlKey || metaKey || altKey) return;
    const stride = shiftKey ? 6 : 40;
    if (key in ARROWS) view.drag(stride * ARROWS[key][0], stride * ARROWS[key][1]);
    else if (key in ZOOM_KEYS) view.zoomBy(ZOOM_KEYS[key]);
    else if (key === "0") view.look();
    else if (key === "Enter") pick(atCross());
    else if (key.toLowerCase() === "a") lasso(keep(state.shown, (point) => camera.sees(point)));
    else return;
    event.preventDefault();
    element.classList.add("by-keys");
    const point = key in ARROWS || key in ZOOM_KEYS ? atCross() : -1;
    if (point >= 0 && camera.sees(point)) hoverAt(view, point, [camera.x(point), camera.y(point)]);
    else hover(-1);
  };
}

/** @param {MapView} view */
function connectTools(view) {
  /** @param {string} tool */
  const chooseTool = (tool) => {
    view.element.dataset.tool = tool;
    for (const id of ["lasso", "pan"]) byId(id).ariaPressed = String(id === tool);
  };
  const choice = byId("view");
  const chooseView = () => {
    view.look(choice.value.split(",").map(Number));
    byId("pan").textContent = view.camera.turns ? "Rotate" : "Pan";
    chooseTool(view.camera.turns ? "pan" : "lasso");
  };
  const offerViews = () => {
    const isFlat = state.map.axes.length < 3;
    if (byId("view-choice").hidden === isFlat && view.element.dataset.tool) return;
    byId("view-choice").hidden = isFlat;
    choice.value = isFlat ? "0,1" : "0,1,2";
    chooseView();
  };
  const sayWhatIsDrawn = () => {
    const [count, total, most] = [state.shown.length, data.nRows, view.renderer.mostPoints];
    const drawn = count === total && count <= most ? "all" : `${formatCount(Math.min(count, most))} of`;
    const why =
      most < Infinity ? `This browser has no WebGL. Drawing ${count > most ? "a sample of " : ""}` : "Drawing ";
    byId("drawn").textContent = count ? `${why}${drawn} ${formatCount(total)} points` : "The filters hide every point";
  };
  choice.onchange = chooseView;
  byId("show-names").onchange = () => (byId("names").hidden = !byId("show-names").checked);
  byId("lasso").onclick = () => chooseTool("lasso");
  byId("pan").onclick = () => chooseTool("pan");
  byId("zoom-in").onclick = () => view.zoomBy(2);
  byId("zoom-out").onclick = () => view.zoomBy(0.5);
  byId("reset").onclick = () => view.look();
  byId("strays").onclick = () => view.showStrays();
  byId("picture").onclick = () => savePicture(view);
  on(["map"], offerViews);
  on(["shown"], sayWhatIsDrawn);
  offerViews();
  sayWhatIsDrawn();
}

/** @param {MapView} view */
export function connectGestures(view) {
  connectPointers(view);
  connectKeys(view);
  connectTools(view);
}
