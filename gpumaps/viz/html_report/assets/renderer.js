// Draws the points, in two layers: the `base`, and the `focus` above it, such as a selection.
//
// With WebGL, dots add their colours and their coverage into a float texture. A second pass gives each pixel the mean
// colour, and an opacity that grows with the logarithm of the coverage. So no class hides another, and dense places
// stand out. The sum does not depend on order, which lets a slow device draw it over several frames.

import { clamp, keep } from "./arrays.js";
import { contextOf, make, themeColor } from "./dom.js";

/** @import { Camera } from "./camera.js" */

const DOT_SHADERS = [
  `in vec3 position; in vec4 color; uniform vec4 across, down; uniform float diameter; out vec4 tint;
  void main() {
    gl_Position = vec4(dot(across, vec4(position, 1)), dot(down, vec4(position, 1)), 0, 1);
    gl_PointSize = diameter + 1.0;
    tint = color;
  }`,
  `in vec4 tint; uniform float diameter; out vec4 sum;
  void main() {
    float cover = clamp(0.5 * diameter + 0.5 - (diameter + 1.0) * length(gl_PointCoord - 0.5), 0.0, 1.0);
    sum = vec4(tint.rgb, 1) * cover;
  }`,
];
const SHADE_SHADERS = [
  `void main() { gl_Position = vec4(gl_VertexID == 1 ? 3 : -1, gl_VertexID == 2 ? 3 : -1, 0, 1); }`,
  `uniform highp sampler2D sums; uniform float lone, full, fade; out vec4 shade;
  void main() {
    vec4 sum = texelFetch(sums, ivec2(gl_FragCoord.xy), 0);
    float crowding = min(log(max(sum.a, 1.0)) / log(full), 1.0);
    shade = vec4(sum.rgb / max(sum.a, 1e-4), 1) * fade * (lone * min(sum.a, 1.0) + (1.0 - lone) * crowding);
  }`,
];
const MOST_POINTS_WITHOUT_WEBGL = 20_000;

/** @typedef {{diameter: number, lone: number, full: number}} DotStyle */
/**
 * @typedef {{points: Points, nDrawn: number, style?: DotStyle | null, isUploaded?: boolean, size?: string,
 *   indices?: WebGLBuffer, target?: WebGLFramebuffer, sums?: WebGLTexture}} DotLayer
 */

/**
 * The dots' `diameter`, the opacity of a `lone` one, and the coverage at which a pixel is `full`y opaque.
 * @type {(camera: Camera, points: Points, nAround: number) => DotStyle}
 */
function dotStyle(camera, points, nAround) {
  const spacing = Math.sqrt((camera.width * camera.height * Math.max(camera.zoom, 1) ** 1.6) / Math.max(nAround, 1));
  const diameter = Math.max(clamp(1.45 * spacing ** 0.45, 1.3, 9), points.length <= 20 ? 9 : 0);
  const [side, nSampled] = [12, Math.min(points.length, 20_000)];
  const nAcross = Math.ceil(camera.width / side);
  const counts = new Int32Array(nAcross * Math.ceil(camera.height / side));
  const cells = keep(points.subarray(0, nSampled), (point) => camera.sees(point)).map(
    (point) => Math.floor(camera.y(point) / side) * nAcross + Math.floor(camera.x(point) / side),
  );
  for (const cell of cells) counts[cell]++;
  const crowd = cells.map((cell) => counts[cell]).sort()[Math.floor(0.9 * cells.length)] ?? 0;
  const coverage = ((crowd * points.length) / (nSampled || 1)) * (Math.PI / 4) * (diameter / side) ** 2;
  const full = Math.max(1.5 * coverage, 3);
  return { diameter, full, lone: clamp(1.12 * full ** -0.3, 0.25, 0.85) };
}

/** @type {(canvas: HTMLCanvasElement, camera: Camera, onProgress: (isDrawing: boolean) => void) => Renderer} */
export function createRenderer(canvas, camera, onProgress) {
  const gl = canvas.getContext("webgl2", { antialias: false, depth: false });
  if (gl?.getExtension("EXT_color_buffer_float") || gl?.getExtension("EXT_color_buffer_half_float")) {
    return new GlRenderer(gl, canvas, camera, onProgress);
  }
  const plain = make("canvas", { id: canvas.id }); // A canvas has one kind of context for life.
  canvas.replaceWith(plain);
  return new Renderer(plain, camera, onProgress);
}

// Without WebGL: a sample of the points in view, on a plain canvas.
class Renderer {
  mostPoints = MOST_POINTS_WITHOUT_WEBGL;
  /** @type {Record<"base" | "focus", DotLayer>} */
  layers = { base: { points: new Int32Array(), nDrawn: 0 }, focus: { points: new Int32Array(), nDrawn: 0 } };
  /** @type {Uint8Array} */
  colors = new Uint8Array();
  ratio = 1;
  growth = 1;
  isStale = true;
  /** @type {number | null} */
  frame = null;

  /** @param {HTMLCanvasElement} canvas @param {Camera} camera @param {(isDrawing: boolean) => void} onProgress */
  constructor(canvas, camera, onProgress) {
    this.canvas = canvas;
    this.camera = camera;
    this.onProgress = onProgress;
  }

  /** @param {Uint8Array} colors */
  setColors(colors) {
    this.colors = colors;
    this.redraw();
  }

  /** @param {"base" | "focus"} name @param {Points} points In a random order, so that the first few look like all. */
  setPoints(name, points) {
    Object.assign(this.layers[name], { points, isUploaded: false });
    this.redraw(name === "base" ? undefined : [this.layers.focus]);
  }

  /** @param {number} ratio */
  resize(ratio) {
    this.ratio = ratio;
    this.canvas.width = Math.max(Math.round(this.camera.width * ratio), 1);
    this.canvas.height = Math.max(Math.round(this.camera.height * ratio), 1);
    this.redraw();
  }

  redraw(layers = Object.values(this.layers)) {
    for (const layer of layers) Object.assign(layer, { nDrawn: 0, style: null });
    Object.assign(this, { isStale: true, growth: 1 });
    this.onProgress(true);
    this.frame ??= requestAnimationFrame(() => this.onFrame());
  }

  onFrame() {
    const isDone = this.advance();
    this.frame = isDone ? null : requestAnimationFrame(() => this.onFrame());
    if (isDone) this.onProgress(false);
  }

  /** @param {DotLayer} layer */
  styleOf(layer) {
    const nAround =
      layer === this.layers.base
        ? layer.points.length
        : Math.sqrt(layer.points.length * this.layers.base.points.length);
    return (layer.style ??= dotStyle(this.camera, layer.points, Math.min(nAround, this.mostPoints)));
  }

  /** @param {DotLayer} layer */
  fadeOf(layer) {
    return layer === this.layers.base && this.layers.focus.points.length ? Number(themeColor("faded")) : 1;
  }

  advance() {
    this.draw();
    return true;
  }

  draw() {
    const { camera, colors, ratio } = this;
    const context = contextOf(this.canvas);
    context.setTransform(ratio, 0, 0, ratio, 0, 0);
    context.clearRect(0, 0, camera.width, camera.height);
    for (const layer of Object.values(this.layers)) {
      const radius = this.styleOf(layer).diameter / 2;
      context.globalAlpha = 0.7 * this.fadeOf(layer);
      for (const point of keep(layer.points, (point) => camera.sees(point)).subarray(0, this.mostPoints)) {
        context.fillStyle = `rgb(${colors.subarray(4 * point, 4 * point + 3)})`;
        context.beginPath();
        context.arc(camera.x(point), camera.y(point), radius, 0, 2 * Math.PI);
        context.fill();
      }
    }
  }
}

class GlRenderer extends Renderer {
  mostPoints = Infinity;
  batch = 100_000;
  nSent = 0;
  sentAt = 0;
  /** @type {WebGLSync | null} */
  fence = null;
  /** @type {{colors?: Uint8Array, positions?: Float32Array}} */
  uploaded = {};

  /** @param {WebGL2RenderingContext} gl @param {ConstructorParameters<typeof Renderer>} rest */
  constructor(gl, ...rest) {
    super(...rest);
    this.gl = gl;
    this.canvas.addEventListener("webglcontextlost", (event) => event.preventDefault());
    this.canvas.addEventListener("webglcontextrestored", () => {
      this.device = this.prepare();
      this.redraw();
    });
    this.device = this.prepare();
  }

  prepare() {
    const { gl } = this;
    gl.getExtension("EXT_color_buffer_half_float");
    const format =
      gl.getExtension("EXT_color_buffer_float") && gl.getExtension("EXT_float_blend") ? gl.RGBA32F : gl.RGBA16F;
    const [dots, shade] = [DOT_SHADERS, SHADE_SHADERS].map((sources) => this.link(sources));
    gl.enable(gl.BLEND);
    for (const layer of Object.values(this.layers)) {
      Object.assign(layer, {
        indices: gl.createBuffer(),
        target: gl.createFramebuffer(),
        sums: undefined,
        size: undefined,
        isUploaded: false,
      });
    }
    Object.assign(this, { fence: null, uploaded: {} });
    return { format, dots, shade };
  }

  /** @param {string[]} sources */
  link(sources) {
    const { gl } = this;
    const program = gl.createProgram();
    [gl.VERTEX_SHADER, gl.FRAGMENT_SHADER].forEach((kind, at) => {
      const shader = /** @type {WebGLShader} */ (gl.createShader(kind));
      gl.shaderSource(shader, `#version 300 es\nprecision highp float;\n${sources[at]}`);
      gl.compileShader(shader);
      gl.attachShader(program, shader);
    });
    gl.linkProgram(program);
    return program;
  }

  /** @param {string} name @param {ArrayBufferView} values @param {number} size @param {number} type */
  attribute(name, values, size, type) {
    const { gl } = this;
    const place = gl.getAttribLocation(this.device.dots, name);
    gl.bindBuffer(
      gl.ARRAY_BUFFER,
      gl.getVertexAttrib(place, gl.VERTEX_ATTRIB_ARRAY_BUFFER_BINDING) ?? gl.createBuffer(),
    );
    gl.bufferData(gl.ARRAY_BUFFER, values, gl.STATIC_DRAW);
    gl.enableVertexAttribArray(place);
    gl.vertexAttribPointer(place, size, type, type !== gl.FLOAT, 0, 0);
  }

  /** @param {WebGLProgram} program @param {Record<string, number | number[]>} uniforms */
  use(program, uniforms) {
    this.gl.useProgram(program);
    for (const [name, value] of Object.entries(uniforms)) {
      const place = this.gl.getUniformLocation(program, name);
      if (Array.isArray(value)) this.gl.uniform4fv(place, value);
      else this.gl.uniform1f(place, value);
    }
  }

  // One batch at a time is on its way, and batches are as large as the device draws in a few frames.
  // Showing each has its cost, so they grow while nothing changes.
  advance() {
    const { gl } = this;
    if (gl.isContextLost()) return true;
    if (this.fence) {
      if (gl.getSyncParameter(this.fence, gl.SYNC_STATUS) !== gl.SIGNALED) return false;
      gl.deleteSync(this.fence);
      this.fence = null;
      const elapsed = (performance.now() - this.sentAt) * Math.min(this.batch / this.nSent, 1);
      if (elapsed > 250) this.batch = Math.max(Math.floor(this.batch / 2), 50_000);
      else if (elapsed < 60 && this.nSent >= this.batch) this.batch *= 2;
    }
    if (!this.isStale) return true;
    this.sentAt = performance.now();
    this.nSent = this.draw(this.growth * this.batch);
    this.growth = 4;
    this.fence = gl.fenceSync(gl.SYNC_GPU_COMMANDS_COMPLETE, 0);
    gl.flush();
    return false;
  }

  // Adds up to `most` points, shows the result, and returns how many it added.
  draw(most = Infinity) {
    const { gl, layers, colors, uploaded } = this;
    const { positions } = this.camera;
    if (uploaded.colors !== colors) this.attribute("color", colors, 4, gl.UNSIGNED_BYTE);
    if (uploaded.positions !== positions) this.attribute("position", positions, 3, gl.FLOAT);
    this.uploaded = { colors, positions };
    gl.viewport(0, 0, this.canvas.width, this.canvas.height);
    const inUse = [layers.base, layers.focus].filter(({ points }) => points.length);
    const nLeft = () => inUse.reduce((sum, { points, nDrawn }) => sum + points.length - nDrawn, 0);
    const before = nLeft();
    for (const layer of inUse)
      this.add(layer, Math.ceil((layer.points.length - layer.nDrawn) * Math.min(most / before, 1)));

    gl.bindFramebuffer(gl.FRAMEBUFFER, null);
    gl.clear(gl.COLOR_BUFFER_BIT);
    gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
    for (const layer of inUse) {
      const { lone, full } = this.styleOf(layer);
      gl.bindTexture(gl.TEXTURE_2D, layer.sums ?? null);
      this.use(this.device.shade, {
        lone,
        full: Math.max((full * layer.nDrawn) / layer.points.length, 2),
        fade: this.fadeOf(layer),
      });
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    }
    this.isStale = nLeft() > 0;
    return Math.min(before, most);
  }

  /** @param {DotLayer} layer @param {number} count */
  add(layer, count) {
    if (!count) return;
    const { gl, camera, canvas } = this;
    gl.bindFramebuffer(gl.FRAMEBUFFER, layer.target ?? null);
    const size = `${canvas.width} ${canvas.height}`;
    if (layer.size !== size) {
      gl.deleteTexture(layer.sums ?? null);
      Object.assign(layer, { sums: gl.createTexture(), size });
      gl.bindTexture(gl.TEXTURE_2D, layer.sums ?? null);
      gl.texStorage2D(gl.TEXTURE_2D, 1, this.device.format, canvas.width, canvas.height);
      for (const filter of [gl.TEXTURE_MIN_FILTER, gl.TEXTURE_MAG_FILTER])
        gl.texParameteri(gl.TEXTURE_2D, filter, gl.NEAREST);
      gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, layer.sums ?? null, 0);
    }
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, layer.indices ?? null);
    if (!layer.isUploaded) gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, layer.points, gl.STATIC_DRAW);
    layer.isUploaded = true;
    if (layer.nDrawn === 0) gl.clear(gl.COLOR_BUFFER_BIT);
    /** @type {(weights: number[], length: number, sign: number) => number[]} */
    const toClip = (weights, length, sign) =>
      weights.map((weight, at) => sign * ((2 * weight) / length - Number(at === 3)));
    this.use(this.device.dots, {
      across: toClip(camera.across, camera.width, 1),
      down: toClip(camera.down, camera.height, -1),
      diameter: this.styleOf(layer).diameter * this.ratio,
    });
    gl.blendFunc(gl.ONE, gl.ONE);
    gl.drawElements(gl.POINTS, count, gl.UNSIGNED_INT, 4 * layer.nDrawn);
    layer.nDrawn += count;
  }
}
