// The selection as a CSV file, and downloads.

import { exactNumber, layerText, make, rowText } from "./data.js";

// A spreadsheet runs a cell that starts with = + - or @, unless an apostrophe comes first.
function csvText(text) {
  const isNumber = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text);
  const safe = /^(\s*[=+\-@]|[\t\r\n])/.test(text) && !isNumber ? `'${text}` : text;
  return `"${safe.replaceAll('"', '""')}"`;
}

export function selectionCsv(data, selection) {
  const columns = new Map([["row", (point) => point]]);
  const add = (name, cell) => {
    let free = name;
    for (let repeat = 1; columns.has(free); repeat++) free = `${name}.${repeat}`;
    columns.set(free, cell);
  };
  data.axes.forEach((axis, at) => add(`z${at + 1}`, (point) => exactNumber(axis, point)));
  if (data.ids) add("id", (point) => csvText(data.ids[point]));
  for (const layer of data.columns) add(layer.name, (point) => csvText(layerText(layer, point)));
  if (data.texts) add("text", (point) => csvText(rowText(data, point)));
  const cells = [...columns.values()];
  const header = [...columns.keys()].map((name) => (/^\w+$/.test(name) ? name : csvText(name)));
  const lines = Array.from(selection, (point) => cells.map((cell) => cell(point)).join(","));
  // The byte-order mark tells Excel that the file is UTF-8.
  return new Blob(["\ufeff", [header.join(","), ...lines, ""].join("\r\n")], { type: "text/csv" });
}

export function download(blob, name) {
  const link = make("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
