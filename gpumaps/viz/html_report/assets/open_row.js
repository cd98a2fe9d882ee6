// The open row: its card, what is suspect about it, and its neighbours. It lies over the panel's tabs.

import { joined, keep } from "./arrays.js";
import { rowCard } from "./cards.js";
import { data, neighborsOf, rowName } from "./data.js";
import { byId, fill, link, make } from "./dom.js";
import { counted, formatCount, formatNumber, shorten } from "./format.js";
import { rowList } from "./lists.js";
import { originalOf, suggestedLabel } from "./review.js";
import { on, pick, select, state } from "./state.js";
import { listOrder } from "./summary.js";
import { formerLabel, relabel } from "./tags.js";

/** @import { Camera } from "./camera.js" */

/** @param {number} point */
function remarksOn(point) {
  const [suggestion, original, was] = [suggestedLabel(point), originalOf(point), formerLabel(point)];
  const accept = () => {
    relabel(suggestion, Int32Array.of(point));
    byId("picked").focus();
  };
  return [
    was !== null && make("p", {}, `You have relabelled it. It was ${was || "without a label"}.`),
    suggestion &&
      was === null &&
      make(
        "p",
        {},
        "Its neighbours suggest ",
        make("b", { dir: "auto" }, suggestion),
        ". ",
        link("Relabel it so", accept),
      ),
    original >= 0 &&
      make(
        "p",
        {},
        "It repeats, or nearly repeats, ",
        link(shorten(rowName(original), 60), () => pick(original)),
        ".",
      ),
  ];
}

/** @type {(point: number, camera: Camera) => void} */
function showNeighbors(point, camera) {
  const [neighbors, { places, distances, k }] = [neighborsOf(point), data.neighbors];
  if (!neighbors) {
    const offer = () => {
      const known = keep(state.shown, (other) => places[other] >= 0);
      pick(camera.nearest(known, camera.x(point), camera.y(point)));
    };
    fill(
      "neighbors-about",
      "The page does not hold this row's neighbours. ",
      link("Go to the nearest row that has them", offer),
    );
    return fill("neighbors");
  }
  const note = distances && {
    title: "Distance",
    /** @param {number} other */
    text: (other) => formatNumber(distances[places[point] * k + neighbors.indexOf(other)]),
  };
  fill(
    "neighbors-about",
    `Its ${counted(neighbors.length, "nearest row")} in the data${note ? ", with their distances" : ""}. `,
    link("Select them", () => select({ points: joined([point], neighbors).sort() })),
  );
  fill("neighbors", ...rowList(neighbors, note ?? undefined));
}

/** @param {Camera} camera */
export function connectOpenRow(camera) {
  const placeInList = () => (state.picked < 0 ? -1 : listOrder(state.selection).indexOf(state.picked));
  on(["row", "color", "selection"], () => {
    const { picked, selection } = state;
    if (picked < 0) return;
    fill("card", ...rowCard(picked, false));
    fill("remarks", ...remarksOn(picked));
    showNeighbors(picked, camera);
    const place = placeInList();
    byId("place").textContent = place < 0 ? "" : `${formatCount(place + 1)} of ${formatCount(selection.points.length)}`;
    byId("previous").hidden = byId("next").hidden = place < 0;
    byId("previous").ariaDisabled = String(place === 0);
    byId("next").ariaDisabled = String(place === selection.points.length - 1);
  });
  on(["row"], () => byId("row").scrollTo(0, 0));
  // Walking down a list is one step of the history, so that Back leads to the list.
  /** @param {number} steps */
  const walkBy = (steps) => pick(listOrder(state.selection)[placeInList() + steps] ?? state.picked, true);
  byId("previous").onclick = () => walkBy(-1);
  byId("next").onclick = () => walkBy(1);
  byId("unpick").onclick = () => pick(-1);
  byId("card").onclick = ({ target }) =>
    target instanceof HTMLImageElement && byId("card").classList.toggle("enlarged");
}
