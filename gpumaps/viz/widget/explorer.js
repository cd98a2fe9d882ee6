// The widget's browser half: the report in a sandboxed frame, and the selection passed both ways as one bit a row.

function toBits(rows, nRows) {
  const bytes = new Uint8Array(Math.ceil(nRows / 8));
  for (const row of rows) bytes[row >> 3] |= 1 << (row & 7);
  return new DataView(bytes.buffer);
}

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

function render({ model, el }) {
  const nRows = model.get("_n_rows");
  const frame = document.createElement("iframe");
  frame.title = "Map report";
  frame.sandbox = "allow-scripts allow-downloads";
  frame.style.cssText = "display: block; box-sizing: border-box; width: 100%; border: 1px solid #8884";
  frame.srcdoc = new TextDecoder().decode(model.get("_page"));

  let fromThisFrame = null;
  const showSelection = () => {
    frame.contentWindow?.postMessage({ gpumaps: "select", rows: toRows(model.get("selection"), nRows) }, "*");
  };
  const followSelection = () => model.get("selection") === fromThisFrame || showSelection();
  const followHeight = () => (frame.style.height = `${model.get("height")}px`);
  const followTheme = () => (frame.style.colorScheme = notebookScheme());
  const listen = ({ source, data }) => {
    if (source !== frame.contentWindow) return;
    // A frame loads again whenever the notebook moves its cell.
    if (data.gpumaps === "ready") showSelection();
    if (data.gpumaps === "selection") {
      fromThisFrame = toBits(data.rows, nRows);
      model.set("selection", fromThisFrame);
      model.save_changes();
    }
  };

  const themes = new MutationObserver(followTheme);
  themes.observe(document.body, { attributeFilter: ["data-jp-theme-light", "data-vscode-theme-kind"] });
  window.addEventListener("message", listen);
  model.on("change:selection", followSelection);
  model.on("change:height", followHeight);
  followHeight();
  followTheme();
  el.append(frame);
  return () => {
    themes.disconnect();
    window.removeEventListener("message", listen);
    model.off("change:selection", followSelection);
    model.off("change:height", followHeight);
  };
}

export default { render };
