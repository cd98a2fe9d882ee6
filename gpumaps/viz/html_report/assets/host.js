// What the page offers to scripts, and what it says to and hears from a page that embeds it, such as the widget.

import { areEqual } from "./arrays.js";
import { asPoints, data } from "./data.js";
import { byId, fill } from "./dom.js";
import { unpack } from "./packing.js";
import { on, select, state } from "./state.js";
import { edits, takeEdits } from "./tags.js";

/** @import { MapView } from "./map.js" */

/** @param {object} message */
const tell = (message) => parent !== window && parent.postMessage(message, "*");

/** @type {(view: MapView, showMaps: (place: number) => void) => void} */
export function connectHost(view, showMaps) {
  window.gpumaps = {
    get selection() {
      return [...state.selection.points];
    },
    set selection(rows) {
      select({ points: asPoints(rows) });
    },
    toScreen(spot) {
      const [{ left, top }, [x, y]] = [view.element.getBoundingClientRect(), view.camera.locate(spot)];
      return [left + x, top + y];
    },
  };

  // What the host has just said is not said back to it.
  let isObeying = false;
  on(["selection"], () => isObeying || tell({ gpumaps: "selection", rows: state.selection.points }));
  on(["tags"], () => isObeying || tell({ gpumaps: "tags", tags: [...edits.now.tags], labels: [...edits.now.labels] }));

  const [remap, nOwnMaps] = [byId("remap"), data.maps.length];
  /** @type {(isMapping: boolean, complaint?: string) => void} */
  const showMapping = (isMapping, complaint) => {
    Object.assign(remap, { disabled: isMapping, textContent: isMapping ? "Mapping…" : "Map these rows" });
    fill("remap-failed", complaint);
  };
  remap.hidden = !data.isWidget;
  remap.onclick = () => {
    showMapping(true);
    tell({ gpumaps: "map", rows: state.selection.points });
  };
  on(["selection"], () => fill("remap-failed"));

  addEventListener("message", async ({ source, data: message }) => {
    if (source !== parent) return;
    if (message?.gpumaps === "maps") {
      data.maps.splice(nOwnMaps, Infinity, ...(await unpack(JSON.parse(message.maps))));
      showMaps(data.maps.length - 1);
      view.look();
    }
    if (message?.gpumaps === "mapped") showMapping(false, message.complaint);
    isObeying = true;
    // A host may confirm what the page has told it. That must not cost a search, or the steps to undo.
    if (message?.gpumaps === "select" && !areEqual(message.rows, state.selection.points))
      select({ points: asPoints(message.rows) });
    if (message?.gpumaps === "tags") takeEdits(message.tags, message.labels);
    isObeying = false;
  });
  tell({ gpumaps: "ready" });
}
