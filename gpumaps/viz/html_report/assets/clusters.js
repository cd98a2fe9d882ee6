// The clusters as a tree, and their verdicts.

import { keep } from "./arrays.js";
import { allPoints, data } from "./data.js";
import { byId, dot, link, make } from "./dom.js";
import { capitalize, counted, formatShare } from "./format.js";
import { classCounts, clusterLayers } from "./layers.js";
import { on, openTab, select, state } from "./state.js";
import { hasImage, thumbnail } from "./thumbnails.js";

const LEAST_MATCH = 0.5;

const levels = data.clusters?.levels ?? [];
const kind = data.clusters?.kind ?? "cluster";

/** The branches that have been shown. @type {Map<Cluster, HTMLElement>} */
const branches = new Map();

/** @param {Cluster} cluster */
const childrenOf = ({ level, code }) => levels[level + 1]?.filter(({ parent }) => parent === code) ?? [];

// It, and itself again at each finer level until it splits.
/** @type {(cluster: Cluster) => Cluster[]} */
function whileWhole(cluster) {
  const children = childrenOf(cluster);
  return [cluster, ...(children.length === 1 ? whileWhole(children[0]) : [])];
}

/** @type {(cluster: Cluster, tab?: Tab) => void} */
function selectCluster(cluster, tab) {
  const { codes } = clusterLayers[cluster.level];
  select({ points: keep(allPoints, (point) => codes[point] === cluster.code), cluster }, { tab });
}

/** @param {Cluster} cluster */
const badgeOf = ({ verdict }) =>
  make("span", { className: verdict.isSound ? "badge supported" : "badge" }, verdict.badge);

/** @type {(cluster: Cluster) => Child[]} */
export const verdictOf = (cluster) => [badgeOf(cluster), " ", cluster.verdict.text];

// That of the cluster, at any level, that overlaps most with them (Jaccard).
/** @type {(points: Points) => Child[]} */
export function verdictOfLasso(points) {
  const matches = levels.flatMap((clusters, level) => {
    const counts = classCounts(clusterLayers[level], points).subarray(1);
    return clusters.map((cluster, code) => ({
      cluster,
      overlap: counts[code] / (points.length + cluster.size - counts[code]),
    }));
  });
  if (!matches.length) return [];
  const { cluster, overlap } = matches.reduce((best, match) => (match.overlap > best.overlap ? match : best));
  const name = link(cluster.name, () => selectCluster(cluster));
  const share = ` (${formatShare(overlap)} overlap). `;
  if (overlap >= LEAST_MATCH)
    return [
      badgeOf(cluster),
      ` These rows match ${cluster.isNamed ? `the ${kind} ` : ""}`,
      name,
      share,
      cluster.verdict.text,
    ];
  const start = `These rows match no ${kind}, so nothing says that they are a real group.`;
  return overlap ? [`${start} The closest is `, name, share] : [start];
}

/** @param {Cluster} cluster */
function branchOf(cluster) {
  const parts = whileWhole(cluster).slice(-1).flatMap(childrenOf);
  const list = make("ul", { hidden: true });
  const examples = cluster.typical.filter(hasImage).map(thumbnail);
  const button = make(
    "button",
    { className: "group", ariaExpanded: parts.length ? "false" : null },
    badgeOf(cluster),
    dot(),
    make("b", { dir: "auto" }, cluster.name),
    make(
      "div",
      { className: "quiet excerpt", dir: "auto" },
      [counted(cluster.size, "row"), cluster.about].filter(Boolean).join(" · "),
    ),
    examples.length > 0 && make("div", { className: "examples" }, ...examples),
  );
  button.onclick = () => {
    const isChosen = state.selection.cluster === cluster;
    if (parts.length) {
      list.hidden = isChosen && !list.hidden;
      button.ariaExpanded = String(!list.hidden);
      if (!list.hasChildNodes()) list.append(...parts.map(branchOf));
    }
    if (isChosen) markBranches();
    else selectCluster(cluster, "clusters");
  };
  branches.set(cluster, button);
  return make("li", {}, button, list);
}

const details = make("p", { id: "cluster-details", className: "quiet" });

/** The chosen branch gives its verdict, and those of the level that colours the map have their colours. */
function markBranches() {
  details.remove();
  for (const [cluster, button] of branches) {
    const color = whileWhole(cluster).find(({ level }) => level === state.layer?.level)?.color;
    button.querySelector(".dot")?.replaceWith(Object.assign(dot(color), { hidden: !color }));
    button.ariaCurrent = String(cluster === state.selection.cluster);
    if (cluster !== state.selection.cluster) continue;
    details.replaceChildren(
      cluster.verdict.text,
      " ",
      link("Describe its rows", () => openTab("selection")),
    );
    button.after(details);
  }
}

export function connectClusters() {
  byId("tab-clusters").hidden = !data.clusters;
  byId("tab-clusters").textContent = `${capitalize(kind)}s`;
  byId("clusters-about").textContent = data.clusters?.about ?? "";
  byId("tree").append(...(levels[0] ?? []).map(branchOf));
  on(["selection", "color"], markBranches);
}
