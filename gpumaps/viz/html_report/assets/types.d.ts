// The shapes that the scripts share. `Data` is what page_data.py writes, once packing.js has unpacked it.
// A point is a row's position, from 0, and -1 is none.

type Points = Int32Array;
type Floats = Float32Array | Float64Array;
type Spot = [x: number, y: number];
type Box = { left: number; top: number; width: number; height: number };

/** Something that the page may hold for only some `rows`. `places` has each point's place among those, or -1. */
interface Held {
  rows: Points;
  places: Int32Array;
}

/** A column. It gives each point a class (`codes`, with -1 for none), a number (`values`, with NaN), or both. */
interface Layer {
  name: string;
  role: "label" | "metadata" | "cluster" | "tags" | "quality" | "feature";
  title?: string | null;
  codes?: Int32Array;
  names?: string[];
  colors?: string[];
  values?: Floats;
  isTime?: boolean;
  isEstimate?: boolean;
  highIsBad?: boolean | null;
  level?: number;
  counts?: Int32Array;
  range?: { low: number; high: number; isCut: boolean };
}
type Classes = Layer & { codes: Int32Array; names: string[]; colors: string[] };
type Scale = Layer & { values: Floats };

/** Rows to review, the worst first. `others` has each one's suggested class, or the row that it repeats. */
interface ReviewList {
  kind: "labels" | "duplicates" | "scores";
  title: string;
  about: string;
  rows: Points;
  others?: Int32Array;
  layer?: string;
}

/** A row that is not on a map has NaN for its coordinates. `turn` is a rotation towards the map before. */
interface MapData {
  name: string;
  axes: Float32Array[];
  turn: number[][] | null;
  isPartial: boolean;
  layers: Layer[];
  lists: ReviewList[];
  quality: { name: string; value: number; meaning: string }[];
  caveats: string[];
}

interface Mark {
  name: string;
  effect: number;
  mean: number;
  restMean: number;
}

interface Cluster {
  level: number;
  code: number;
  parent: number;
  name: string;
  isNamed: boolean;
  size: number;
  color: string;
  about: string;
  typical: number[];
  verdict: { badge: string; isSound: boolean; text: string };
  /** For a group that `explain` described from the whole data. */
  described?: { keywords: string[]; quotes: string[]; features: Mark[] };
}

/** A feature has `values`, of all points or of its `rows`; or else a `place` in the summary. */
type FeatureColumn = { values: Floats; rows: Points | null } | { values?: undefined; place: number };

interface Summary {
  cellOfPoint: Int32Array;
  nCells: number;
  centers: Float64Array;
  scales: Float64Array;
  means: Int8Array;
  spreads: Int8Array;
}

interface Features {
  names: string[];
  zeroIsAbsent: boolean[];
  isCategory: boolean[];
  exact: { arrays: { f4: Float32Array; f8: Float64Array; i4: Int32Array }; columns: (["f4" | "f8", number] | null)[] };
  summary: Summary | null;
  columns: FeatureColumn[];
}

/** `sharp` has a larger picture of each of the first `rows`. */
interface Images extends Held {
  strips: string[];
  sharp: string[];
  width: number;
  height: number;
  nChannels: number;
}

interface Words extends Held {
  names: string[];
  starts: Int32Array;
  found: Int32Array;
  fewestSharing: number;
  leastShare: number;
  ending: string;
  smallEffect: number;
  totals?: Int32Array;
}

interface Data {
  title: string;
  subtitle: string;
  /** What tells these rows from others, for the tags that the browser keeps. */
  key: string;
  isWidget: boolean;
  nRows: number;
  rowNumbers: Int32Array | null;
  ids: string[] | null;
  idName: string;
  maps: MapData[];
  layers: Layer[];
  lists: ReviewList[];
  /** `codes` has each point's cluster at the last of the `levels`. */
  clusters: { kind: "cluster" | "group"; about: string; codes: Int32Array; levels: Cluster[][] } | null;
  features: Features | null;
  images: Images | null;
  texts: (Held & { name: string; texts: string[] }) | null;
  words: Words | null;
  neighbors: Held & { lists: Int32Array; distances: Floats | null; k: number };
  sketch: (Held & { codes: Int16Array; width: number }) | null;
  notes: string[];
  palette: string[];
  largestEffect: number;
  nTopFeatures: number;
  fewNumbers: number;
}

/** Selected rows, and where they came from. */
interface Chosen {
  /** In rising order. */
  points: Points;
  /** What a search or a list has found, in its order. The `points` are those that no filter hides. */
  found?: Points;
  query?: string;
  list?: ReviewList;
  cluster?: Cluster;
  isDrawn?: boolean;
  whenEmpty?: string;
  /** How the panel has listed them, so that a step back finds the list as it was. */
  order?: Points;
  nListed?: number;
  scrollTop?: number;
}

type Tab = "selection" | "clusters" | "review" | "filter" | "about";

/** A column of a list that says why each row is in it. `partner` gives a row to show beside it. */
interface Note {
  title: string;
  text(point: number): string;
  isLong?: boolean;
  partner?(point: number): number;
}

/** The rows of each tag, and of each new label, in rising order. */
type Edits = { tags: Map<string, Points>; labels: Map<string, Points> };

type Child = Node | string | number | false | null | undefined;
type Properties<Element> = Partial<Omit<Element, "style" | "dataset">> & {
  style?: Partial<CSSStyleDeclaration>;
  dataset?: Record<string, string | number>;
};

/** The elements of report.html that are more than an `HTMLElement`. */
interface Elements
  extends Record<"search" | "show-names" | "slider" | "tag", HTMLInputElement>,
    Record<"color" | "view" | "filter-by" | "map-name", HTMLSelectElement>,
    Record<"points" | "marks", HTMLCanvasElement>,
    Record<"back" | "forward" | "previous" | "next" | "add-tag" | "relabel" | "remap", HTMLButtonElement> {}

interface Window {
  gpumaps: { selection: number[]; toScreen(spot: number[]): Spot };
}
