// Names on the map. Each is tied to a point; where two would overlap, the earlier one in the list stays.
//
// First come the classes, and the keywords of regions. Zooming in makes the regions smaller, and adds the classes of
// finer columns and at last the names of single rows, or their thumbnails.

const FIRST_FINER_ZOOM = 1.5;
const MOST_NAMES = 150;
const MOST_SURVEYED = 40_000;
const MOST_ROWS_NAMED = 250;
const MOST_ROWS_PICTURED = 4000;
const NAME_FONTS = {
  class: [600, innerWidth < 500 ? 11 : 13],
  region: [500, innerWidth < 500 ? 11 : 12],
  row: [400, 11],
};
const THUMBNAIL_SIDE = 44;

const nameFont = (kind) => `${NAME_FONTS[kind][0]} ${NAME_FONTS[kind][1]}px system-ui, sans-serif`;

function groupBy(points, keyOf) {
  const groups = new Map();
  for (const point of points) {
    const key = keyOf(point);
    groups.get(key)?.push(point) ?? groups.set(key, [point]);
  }
  return groups;
}

// Squares that are fixed to the map, so that panning does not change them.
function squareOf(camera, side) {
  const [left, top] = [camera.across[3], camera.down[3]];
  return (point) => Math.floor((camera.x(point) - left) / side) * 2 ** 26 + Math.floor((camera.y(point) - top) / side);
}

function middlePoint(camera, points) {
  const median = (at) => Float32Array.from(points, at).sort()[points.length >> 1];
  return camera.nearest(
    points,
    median((point) => camera.x(point)),
    median((point) => camera.y(point)),
  );
}

// A class is named amid the places where it is common, unless it is scattered among others.
function classNames(data, camera, layer, points) {
  const [strongholds, counts] = [new Map(), classCounts(layer, points)];
  const common = (code) => clamp((3 * counts[code + 1]) / points.length, 0.25, 0.5);
  for (const members of groupBy(points, squareOf(camera, points.length > 5000 ? 16 : 32)).values()) {
    for (const [code, own] of groupBy(members, (point) => layer.codes[point])) {
      if (code < 0 || own.length < common(code) * members.length) continue;
      if (!strongholds.has(code)) strongholds.set(code, []);
      strongholds.get(code).push(own);
    }
  }
  return [...strongholds]
    .map(([code, places]) => ({ code, members: places.flat() }))
    .filter(({ code, members }) => members.length >= Math.max(0.15 * counts[code + 1], data.nRows > 200 ? 3 : 1))
    .sort((a, b) => b.members.length - a.members.length)
    .slice(0, MOST_NAMES)
    .map(({ code, members }) => {
      const around = (center) =>
        members.filter(
          (point) => Math.hypot(camera.x(point) - camera.x(center), camera.y(point) - camera.y(center)) < 70,
        );
      // The middle of a class in several parts may be a stray between them.
      const fullest = [...groupBy(members, squareOf(camera, 100)).values()].reduce((a, b) =>
        b.length > a.length ? b : a,
      );
      const middle = middlePoint(camera, members);
      const point = around(middle).length > 0.5 * fullest.length ? middle : middlePoint(camera, fullest);
      // A name would hide a small clump, so it stands above or below that.
      const heights = Float32Array.from(around(point), (member) => camera.y(member) - camera.y(point)).sort();
      const [above, below] = [0.05, 0.95].map((share) => heights[Math.floor(share * heights.length)]);
      const beside = [clamp(above, -30, 0) - 16, clamp(below, 0, 30) + 16, 0];
      const near = heights.length < 30 ? [-18, 18] : below - above < 50 ? beside : [0, -24, 24];
      const drops = [...near, -46, 46];
      return { kind: "class", text: layer.names[code], color: layer.colors[code], point, drops };
    });
}

function regionNames(data, camera, points, weight, taken) {
  const side = (100 * camera.zoom) / 2 ** Math.floor(Math.log2(camera.zoom));
  const regions = [...groupBy(points, squareOf(camera, side)).values()].filter((members) => members.length >= 8);
  return regions
    .sort((a, b) => b.length - a.length)
    .flatMap((members) => {
      const words = keywords(data, members, weight)
        .slice(0, 4)
        .filter((word) => !taken.has(word))
        .slice(0, 2);
      for (const word of words) taken.add(word);
      return words.length
        ? { kind: "region", text: words.join(", "), point: middlePoint(camera, members), drops: [-15, 15] }
        : [];
    });
}

function rowNames(data, points, layer) {
  if (data.images) {
    const pictured = points.length <= MOST_ROWS_PICTURED ? [...points].filter((point) => hasImage(data, point)) : [];
    return pictured.map((point) => ({ kind: "image", point, color: layer?.colors?.[layer.codes[point]] }));
  }
  if (points.length > MOST_ROWS_NAMED) return [];
  return Array.from(points, (point) => ({
    kind: "row",
    text: rowText(data, point) || data.ids?.[point],
    point,
    drops: [-13, 13],
  }));
}

class MapNames {
  constructor(element, data, camera) {
    Object.assign(this, {
      element,
      data,
      camera,
      candidates: [],
      placed: [],
      covered: [],
      ruler: make("canvas", {}).getContext("2d"),
    });
  }

  // Chooses names for the `shown` points in view, and for single rows among the `focus`. `layer` colours the map.
  choose(shown, focus, layer) {
    const { data, camera } = this;
    const inView = keep(shown, (point) => camera.sees(point));
    const points = inView.subarray(0, MOST_SURVEYED);
    const boxOf = ({ offsetLeft, offsetTop, offsetWidth, offsetHeight }) => ({
      left: offsetLeft,
      top: offsetTop,
      width: offsetWidth,
      height: offsetHeight,
    });
    this.covered = ["tools", "counts"].map((id) => boxOf(byId(id)));
    // A column with a class for nearly every row names no place.
    const namesPlaces = (other) => other?.codes && other.names.length <= Math.max(data.nRows / 2, 20);
    const [main, ...others] = [...new Set([layer, ...data.columns])].filter(namesPlaces);
    let names = main ? classNames(data, camera, main, points) : [];
    if (main !== layer) names = names.map((name) => ({ ...name, color: null }));
    const isZoomed = camera.zoom >= FIRST_FINER_ZOOM;
    if (isZoomed) {
      // A finer column is one with more classes; a group's number says nothing.
      const finer = others.filter((other) => other.names.length > main.names.length).slice(0, 3);
      for (const other of finer) {
        const telling = classNames(data, camera, other, points).filter(({ text }) => !/^Group \d+$/.test(text));
        names.push(...telling.map((name) => ({ ...name, kind: "region", color: null })));
      }
    }
    const taken = new Set(names.flatMap(({ text }) => text.split(", ")));
    if (data.words) names.push(...regionNames(data, camera, points, inView.length / points.length, taken));
    if (isZoomed)
      names = names.concat(rowNames(data, focus.length ? keep(focus, (point) => camera.sees(point)) : inView, layer));
    this.candidates = names.filter(({ kind, text }) => text || kind === "image").map((name) => this.measured(name));
    this.place();
  }

  measured(name) {
    if (name.kind === "image") return { ...name, width: THUMBNAIL_SIDE, height: THUMBNAIL_SIDE };
    const text = shorten(name.text, name.kind === "row" ? 36 : 28);
    this.ruler.font = nameFont(name.kind);
    const width = Math.ceil(this.ruler.measureText(text).width) + (name.kind === "class" ? 14 : 4);
    return { ...name, text, width, height: NAME_FONTS[name.kind][1] + 7 };
  }

  place() {
    const { camera } = this;
    const placed = (this.placed = []);
    for (const name of this.candidates) {
      if (!camera.sees(name.point) || placed.length >= 2 * MOST_NAMES) continue;
      name.left = clamp(camera.x(name.point) - name.width / 2, 2, camera.width - name.width - 2);
      const overlaps = ({ left, top, width, height }) =>
        name.left < left + width + 4 &&
        left < name.left + name.width + 4 &&
        name.top < top + height + 3 &&
        top < name.top + name.height + 3;
      const fits = (drop) => {
        name.top = clamp(camera.y(name.point) - name.height / 2 + drop, 2, camera.height - name.height - 2);
        return !placed.some(overlaps) && !this.covered.some(overlaps);
      };
      if ((name.drops ?? [0]).some(fits)) placed.push(name);
    }
    this.element.replaceChildren(...placed.map((name) => this.elementOf(name)));
  }

  elementOf(name) {
    const { kind, text, color, width, height } = name;
    if (!name.element) {
      name.element =
        kind === "image" ? thumbnail(this.data, name.point) : make("span", { className: kind, dir: "auto" }, text);
      Object.assign(name.element.style, { width: `${width}px`, height: `${height}px`, borderColor: color ?? "" });
      if (kind !== "image") Object.assign(name.element.style, { font: nameFont(kind), lineHeight: `${height - 2}px` });
    }
    Object.assign(name.element.style, { left: `${name.left}px`, top: `${name.top}px` });
    // A line leads from a name that stands aside to its point.
    const [x, y] = [this.camera.x(name.point) - name.left, this.camera.y(name.point) - name.top];
    const leader = { x, top: y < 0 ? y : height - 1, length: y < 0 ? -y - 1 : Math.max(y - height, 0) };
    for (const [key, pixels] of Object.entries(leader))
      name.element.style.setProperty(`--leader-${key}`, `${pixels}px`);
    return name.element;
  }

  visible() {
    return this.element.hidden ? [] : this.placed;
  }

  // The point whose thumbnail is at (x, y), if any.
  pictureAt(x, y) {
    const holds = ({ kind, left, top, width, height }) =>
      kind === "image" && x >= left && x < left + width && y >= top && y < top + height;
    return this.visible().find(holds)?.point;
  }

  paintOn(context) {
    Object.assign(context, { textAlign: "center", textBaseline: "middle", lineJoin: "round", lineWidth: 4 });
    Object.assign(context, { fillStyle: themeColor("ink"), strokeStyle: themeColor("map") });
    for (const { kind, text, element, left, top, width, height } of this.visible()) {
      if (kind === "image") {
        const scale = width / Math.max(element.width, element.height);
        const [wide, high] = [element.width * scale, element.height * scale];
        context.drawImage(element, left + (width - wide) / 2, top + (height - high) / 2, wide, high);
        continue;
      }
      context.font = nameFont(kind);
      context.strokeText(text, left + width / 2, top + height / 2);
      context.fillText(text, left + width / 2, top + height / 2);
    }
  }
}
