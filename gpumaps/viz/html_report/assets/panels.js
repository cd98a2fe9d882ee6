// The side panel: what is said of the whole map, and of a selection.

const MOST_CLASSES_IN_MIX = 6;

const tableRow = (...cells) => make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));
const percent = (share) => `${100 * share}%`;

function classDot(layer, code) {
  return make("span", { className: "dot", style: { background: layer.colors?.[code] ?? "var(--missing)" } });
}

// Fills a part of the panel, and hides it if there is nothing to show.
function fill(id, children) {
  const element = byId(id);
  (element.tBodies?.[0] ?? element).replaceChildren(...children);
  (element.closest(".part") ?? element).hidden = !children.length;
}

function showText(data) {
  document.title = byId("title").textContent = data.title;
  byId("subtitle").textContent = data.subtitle;
  fill(
    "notes",
    data.notes.map((note) => make("li", {}, note)),
  );
  byId("caveats").append(...data.caveats.map((line) => make("li", {}, line)));
  for (const { name, value, meaning } of data.quality) {
    const term = make("div", {}, capitalize(name), make("div", { className: "quiet" }, meaning));
    byId("quality").tBodies[0].append(tableRow(term, value.toFixed(3).replace("-", "−")));
  }
}

function showGroups(data, onChoose) {
  byId("groups-section").hidden = !data.groups;
  byId("groups-count").textContent = data.groups?.length ? formatCount(data.groups.length) : "";
  byId("groups-intro").textContent = data.groups?.length
    ? "A group is supported if the data, and not only the map, set it apart."
    : "No groups were found on this map.";
  if (data.agreement !== null) {
    const figure = make("b", {}, data.agreement.toFixed(2));
    byId("agreement").append(
      "The map's groups and clusters in the data agree at ",
      figure,
      " (adjusted Rand index: 1 is best, 0 is chance).",
    );
  }
  data.groups?.forEach((group, code) => {
    const isSound = group.supported && group.confounder === null;
    const verdict = isSound ? "supported" : group.supported ? `differs in ${group.confounder}` : "not supported";
    const badge = make("span", { className: isSound ? "badge supported" : "badge" }, verdict);
    const further = group.keywords.filter((word) => !group.name.toLowerCase().includes(word));
    const topic = make("span", { className: "topic" }, further.slice(0, 3).join(", "));
    const examples = group.typical.filter((point) => hasImage(data, point)).map((point) => thumbnail(data, point));
    const brief = [`${formatCount(group.size)} rows.`, ...group.quotes.slice(0, 1).map((quote) => `“${quote}”`)];
    const summary = make(
      "div",
      { className: "quiet summary" },
      group.keywords.length ? brief.join(" ") : group.summary,
    );
    const parts = [badge, classDot(data.group, code), make("b", {}, group.name), topic, summary];
    if (examples.length) parts.push(make("div", { className: "examples" }, ...examples));
    byId("groups").append(make("button", { className: "group", onclick: () => onChoose(code) }, ...parts));
  });
}

function showGroupSummary(data, group) {
  const overlap = group?.agreement ?? null;
  const sentences = [
    group?.summary,
    overlap !== null && `Its overlap with the best matching cluster is ${formatShare(overlap)}.`,
  ];
  fill("summary", group ? [sentences.filter(Boolean).join(" ")] : []);
  // Where the page has the texts, the list of rows begins with these.
  fill("quotes", data.texts ? [] : (group?.quotes ?? []).map((quote) => make("blockquote", { dir: "auto" }, quote)));
}

function showKeywords(words, onWord) {
  const chip = (word) =>
    make("button", { title: "Search for this word", dir: "auto", onclick: () => onWord(word) }, word);
  fill(
    "keywords",
    words.map((word) => make("li", {}, chip(word))),
  );
}

function showMeans({ images }, selection) {
  const captions = ["Selection", "The rest", "Difference"];
  const figures = (images ? meanImages(images, selection) : []).map((canvas, at) => {
    const title = at === 2 ? "Orange where the selection is lighter, blue where it is darker" : "";
    return make("figure", { title }, canvas, make("figcaption", { className: "quiet" }, captions[at]));
  });
  fill("means", figures);
}

function showMix(data, layer, selection) {
  if (!layer || !selection.length) return fill("mix", []);
  const [own, all] = [classCounts(layer, selection), (layer.counts ??= classCounts(layer, data.points))];
  const present = [...own.keys()].filter((at) => own[at]).sort((a, b) => own[b] - own[a]);
  const row = (name, places) => {
    const [share, usual] = [
      [own, selection.length],
      [all, data.nRows],
    ].map(([counts, total]) => places.reduce((sum, at) => sum + counts[at], 0) / total);
    const background = (places.length === 1 && layer.colors[places[0] - 1]) || "var(--missing)";
    const bars = [
      make("div", { className: "bar", style: { width: percent(share), background } }),
      make("i", { style: { left: percent(usual) } }),
    ];
    return tableRow(
      make("span", { className: "name", title: name }, name),
      make("div", { className: "track" }, ...bars),
      formatShare(share),
      formatShare(usual),
    );
  };
  const others = present.length > MOST_CLASSES_IN_MIX ? present.splice(MOST_CLASSES_IN_MIX - 1) : [];
  const rows = present.map((at) => row(layer.names[at - 1] ?? "(none)", [at]));
  byId("mix-title").textContent = layerTitle(layer);
  fill("mix", others.length ? [...rows, row(`${formatCount(others.length)} others`, others)] : rows);
}

function showFeatures(data, marks, onFeature) {
  const is = (kind, name) => data.features?.[kind][data.features.names.indexOf(name)];
  // The keywords stand for the features that are words.
  const features = marks.filter(({ name }) => !(is("zeroIsAbsent", name) && data.words?.names.includes(name)));
  const largest = Math.max(0, ...features.map(({ effect }) => Math.abs(effect))) || 1;
  const rows = features.map(({ name, effect, mean, restMean }) =>
    tableRow(
      make("button", { title: "Colour the map by this feature", onclick: () => onFeature(name) }, name),
      make("div", {
        className: effect < 0 ? "bar lower" : "bar",
        style: { width: percent(Math.abs(effect) / largest) },
      }),
      (effect < 0 ? "−" : "+") + Math.abs(effect).toFixed(2),
      ...[mean, restMean].map((value) =>
        is("isCategory", name) ? formatShare(clamp(value, 0, 1)) : formatNumber(value, mean - restMean),
      ),
    ),
  );
  fill("features", rows);
}
