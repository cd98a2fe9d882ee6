// Numbers, times and long texts as people read them.

// Three digits, or as many as it takes to show a difference of `gap`.
/** @type {(value: number, gap?: number) => string} */
export function formatNumber(value, gap = value) {
  const extra = gap && value ? Math.floor(Math.log10(Math.abs(value / gap))) : 0;
  const rounded = Number(value.toPrecision(Math.min(3 + Math.max(extra, 0), 15)));
  const tiny = rounded !== 0 && Math.abs(rounded) < 1e-3;
  return (tiny ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
}

// In the fewest digits that tell it from others of its precision.
/** @type {(values: Floats, point: number) => string} */
export function exactNumber(values, point) {
  const value = values[point];
  if (Number.isNaN(value)) return "";
  if (values instanceof Float64Array) return String(value);
  return String(
    [6, 7, 8, 9].map((count) => Number(value.toPrecision(count))).find((short) => Math.fround(short) === value),
  );
}

/** @param {number} time */
export const formatTime = (time) =>
  (new Date(time).toJSON() ?? String(time)).replace(/(T00:00:00)?(\.000)Z$|Z$/, "").replace("T", " ");
/** @param {number} count */
export const formatCount = (count) => count.toLocaleString("en-GB");
/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;
/** @param {number} share */
export const formatShare = (share) => (share > 1e-9 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`);
/** @param {number} share */
export const percent = (share) => `${100 * share}%`;
/** @param {string} name */
export const capitalize = (name) => name[0].toUpperCase() + name.slice(1);

// It ends with a whole word, unless that would lose half of it.
/** @type {(text: string, length: number) => string} */
export function shorten(text, length) {
  const letters = [...text.slice(0, 4 * length).replace(/\s+/g, " ")];
  if (letters.length <= length) return letters.join("");
  const gap = letters.slice(0, length).findLastIndex((letter) => " _-/".includes(letter));
  const start = letters.slice(0, gap >= length / 2 ? gap : length - 1).join("");
  return `${start.replace(/[\s,]+$/, "")}…`;
}
