// The widget's browser half: the report in a sandboxed frame, and sets of rows passed both ways as one bit a row.

/**
 * @typedef {{get(name: string): any, set(name: string, value: unknown): void, save_changes(): void,
 *   send(content: unknown, callbacks: undefined, buffers: ArrayBuffer[]): void,
 *   on(event: string, listener: (content: any) => void): void,
 *   off(event: string, listener: (content: any) => void): void}} Model
 */

/** @type {(rows: Iterable<number>, nRows: number) => DataView<ArrayBuffer>} */
function toBits(rows, nRows) {
  const bytes = new Uint8Array(Math.ceil(nRows / 8));
  for (const row of rows) bytes[row >> 3] |= 1 << (row & 7);
  return new DataView(bytes.buffer);
}

/** @type {(bits: DataView, nRows: number) => Int32Array} */
function toRows(bits, nRows) {
  const rows = [];
  for (let row = 0; row < nRows; row++) if (bits.getUint8(row >> 3) & (1 << (row & 7))) rows.push(row);
  return Int32Array.from(rows);
}

// JupyterLab and VS Code have themes of their own, which need not be the system's.
function notebookScheme() {
  const { jpThemeLight, vscodeThemeKind } = document.body.dataset;
  if (jpThemeLight) return jpThemeLight === "true" ? "light" : "dark";
  if (vscodeThemeKind) return vscodeThemeKind.endsWith("light") ? "light" : "dark";
  return "";
}

/** @param {{model: Model, el: HTMLElement}} view */
function render({ model, el }) {
  const nRows = model.get("_n_rows");
  const frame = document.createElement("iframe");
  frame.title = "Map report";
  frame.sandbox = "allow-scripts allow-downloads";
  frame.style.cssText = "display: block; box-sizing: border-box; width: 100%; border: 1px solid #8884";
  frame.srcdoc = new TextDecoder().decode(model.get("_page"));

  // What the frame has just said is not said back to it.
  let isSaving = false;
  /** @param {object} message */
  const tell = (message) => isSaving || frame.contentWindow?.postMessage(message, "*");
  /** @param {Record<string, unknown>} values */
  const save = (values) => {
    isSaving = true;
    for (const [name, value] of Object.entries(values)) model.set(name, value);
    model.save_changes();
    isSaving = false;
  };
  /** @type {(name: string) => [string, Int32Array][]} */
  const namedRows = (name) =>
    model.get(name).map((/** @type {[string, DataView]} */ [key, bits]) => [key, toRows(bits, nRows)]);
  /** @param {[string, Int32Array][]} sets */
  const namedBits = (sets) => sets.map(([key, rows]) => [key, toBits(rows, nRows)]);
  const showSelection = () => tell({ gpumaps: "select", rows: toRows(model.get("selection"), nRows) });
  const showTags = () => tell({ gpumaps: "tags", tags: namedRows("tags"), labels: namedRows("new_labels") });
  const showMaps = () => model.get("_maps") === "[]" || tell({ gpumaps: "maps", maps: model.get("_maps") });
  const followHeight = () => (frame.style.height = `${model.get("height")}px`);
  const followTheme = () => (frame.style.colorScheme = notebookScheme());
  const listeners = Object.entries({
    "change:selection": showSelection,
    "change:tags": showTags,
    "change:new_labels": showTags,
    "change:_maps": showMaps,
    "change:height": followHeight,
    "msg:custom": tell,
  });

  /** @param {MessageEvent} event */
  const listen = ({ source, data }) => {
    if (source !== frame.contentWindow) return;
    // A frame loads again whenever the notebook moves its cell.
    if (data.gpumaps === "ready") for (const show of [showSelection, showTags, showMaps]) show();
    if (data.gpumaps === "map") model.send("map", undefined, [toBits(data.rows, nRows).buffer]);
    if (data.gpumaps === "selection") save({ selection: toBits(data.rows, nRows) });
    if (data.gpumaps === "tags") save({ tags: namedBits(data.tags), new_labels: namedBits(data.labels) });
  };

  const themes = new MutationObserver(followTheme);
  themes.observe(document.body, { attributeFilter: ["data-jp-theme-light", "data-vscode-theme-kind"] });
  window.addEventListener("message", listen);
  for (const [event, listener] of listeners) model.on(event, listener);
  followHeight();
  followTheme();
  el.append(frame);
  return () => {
    themes.disconnect();
    window.removeEventListener("message", listen);
    for (const [event, listener] of listeners) model.off(event, listener);
  };
}

export default { render };
