// Making and finding the page's elements.

/**
 * Users' text only ever enters the page through `append`, as text nodes, and never as HTML.
 * @type {<Name extends keyof HTMLElementTagNameMap>(
 *   tag: Name, properties: Properties<HTMLElementTagNameMap[Name]>, ...children: Child[]
 * ) => HTMLElementTagNameMap[Name]}
 */
export function make(tag, { style, dataset, ...properties }, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  Object.assign(element.style, style);
  Object.assign(element.dataset, dataset);
  element.append(...present(children));
  return element;
}

/** @param {Child[]} children */
const present = (children) =>
  children.flatMap((child) => (typeof child === "number" ? String(child) : child ? [child] : []));

/** @type {<Id extends string>(id: Id) => Id extends keyof Elements ? Elements[Id] : HTMLElement} */
export const byId = (id) => /** @type {any} */ (document.getElementById(id));

// Fills a part of the page, and hides it if it is empty.
/** @type {(id: string, ...children: Child[]) => void} */
export function fill(id, ...children) {
  const element = byId(id);
  element.replaceChildren(...present(children));
  (element.closest(".part") ?? element).toggleAttribute("hidden", !element.hasChildNodes());
}

/** @type {(text: string, onclick: () => void) => HTMLButtonElement} */
export const link = (text, onclick) => make("button", { className: "link", onclick }, text);

/** @type {(...children: Child[]) => HTMLElement} */
export const quiet = (...children) => make("span", { className: "quiet", dir: "auto" }, ...children);

/** @type {(...cells: Child[]) => HTMLElement} */
export const tableRow = (...cells) => make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));

/** @type {(color?: string) => HTMLElement} */
export const dot = (color) => make("span", { className: "dot", style: { background: color ?? "var(--missing)" } });

/** @type {(width: number, height: number) => CanvasRenderingContext2D} */
export const newCanvas = (width, height) => contextOf(make("canvas", { width, height }));

/** @type {(canvas: HTMLCanvasElement, options?: CanvasRenderingContext2DSettings) => CanvasRenderingContext2D} */
export const contextOf = (canvas, options) =>
  /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d", options));

/** @type {(blob: Blob, name: string) => void} */
export function download(blob, name) {
  const anchor = make("a", { href: URL.createObjectURL(blob), download: name });
  anchor.click();
  setTimeout(() => URL.revokeObjectURL(anchor.href), 60_000);
}

/** @param {string} name */
export const themeColor = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
export const darkTheme = matchMedia("(prefers-color-scheme: dark)");
export const narrowScreen = matchMedia("(max-width: 760px)");
