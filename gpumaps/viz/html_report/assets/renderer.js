// Draws the points, in two layers: the `base`, and the `focus` above it, such as a selection.
//
// With WebGL, dots add their colours and their coverage into a float texture. A second pass gives each pixel the mean
// colour, and an opacity that grows with the logarithm of the coverage. So no class hides another, and dense places
// stand out. The sum does not depend on order, which lets a slow device draw it over several frames.

import { clamp, keep, themeColor } from "./data.js";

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

// The dots' `diameter`, the opacity of a `lone` one, and the coverage at which a pixel is `full`y opaque.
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

export class Renderer {
  // `onProgress` is told whether points are still being drawn.
  constructor(canvas, camera, onProgress) {
    const none = () => ({ points: new Int32Array(), nDrawn: 0 });
    Object.assign(this, { canvas, camera, onProgress, layers: { base: none(), focus: none() }, ratio: 1 });
  }

  static create(canvas, ...rest) {
    const gl = canvas.getContext("webgl2", { antialias: false, depth: false });
    if (gl?.getExtension("EXT_color_buffer_float") || gl?.getExtension("EXT_color_buffer_half_float")) {
      return new GlRenderer(canvas, ...rest).start(gl);
    }
    const plain = canvas.cloneNode(); // A canvas has one kind of context for life.
    canvas.replaceWith(plain);
    return new SampleRenderer(plain, ...rest);
  }

  // Four bytes a point: red, green, blue and one unused.
  setColors(colors) {
    this.colors = colors;
    this.redraw();
  }

  // The points are in a random order, so that the first few of them look like them all.
  setPoints(name, points) {
    Object.assign(this.layers[name], { points, isUploaded: false });
    this.redraw(name === "base" ? undefined : [name]);
  }

  resize(ratio) {
    this.ratio = ratio;
    this.canvas.width = Math.max(Math.round(this.camera.width * ratio), 1);
    this.canvas.height = Math.max(Math.round(this.camera.height * ratio), 1);
    this.redraw();
  }

  redraw(names = ["base", "focus"]) {
    for (const name of names) Object.assign(this.layers[name], { nDrawn: 0, style: null });
    Object.assign(this, { isStale: true, growth: 1 });
    this.onProgress(true);
    this.frame ??= requestAnimationFrame(() => this.onFrame());
  }

  onFrame() {
    const isDone = this.advance();
    this.frame = isDone ? null : requestAnimationFrame(() => this.onFrame());
    if (isDone) this.onProgress(false);
  }

  styleOf(layer) {
    const nAround =
      layer === this.layers.base
        ? layer.points.length
        : Math.sqrt(layer.points.length * this.layers.base.points.length);
    return (layer.style ??= dotStyle(this.camera, layer.points, Math.min(nAround, this.mostPoints)));
  }

  fadeOf(layer) {
    return layer === this.layers.base && this.layers.focus.points.length ? Number(themeColor("faded")) : 1;
  }
}

class GlRenderer extends Renderer {
  mostPoints = Infinity;
  batch = 100_000;

  start(gl) {
    this.gl = gl;
    this.canvas.addEventListener("webglcontextlost", (event) => event.preventDefault());
    this.canvas.addEventListener("webglcontextrestored", () => {
      this.prepare();
      this.redraw();
    });
    this.prepare();
    return this;
  }

  prepare() {
    const { gl } = this;
    gl.getExtension("EXT_color_buffer_half_float");
    this.format =
      gl.getExtension("EXT_color_buffer_float") && gl.getExtension("EXT_float_blend") ? gl.RGBA32F : gl.RGBA16F;
    [this.dots, this.shade] = [DOT_SHADERS, SHADE_SHADERS].map((sources) => this.link(sources));
    gl.enable(gl.BLEND);
    this.attribute("position", this.camera.positions, 3, gl.FLOAT);
    for (const layer of Object.values(this.layers)) {
      Object.assign(layer, {
        indices: gl.createBuffer(),
        target: gl.createFramebuffer(),
        sums: null,
        size: null,
        isUploaded: false,
      });
    }
    Object.assign(this, { fence: null, uploadedColors: null });
  }

  link(sources) {
    const { gl } = this;
    const program = gl.createProgram();
    [gl.VERTEX_SHADER, gl.FRAGMENT_SHADER].forEach((kind, at) => {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, `#version 300 es\nprecision highp float;\n${sources[at]}`);
      gl.compileShader(shader);
      gl.attachShader(program, shader);
    });
    gl.linkProgram(program);
    return program;
  }

  attribute(name, values, size, type) {
    const { gl } = this;
    const place = gl.getAttribLocation(this.dots, name);
    gl.bindBuffer(
      gl.ARRAY_BUFFER,
      gl.getVertexAttrib(place, gl.VERTEX_ATTRIB_ARRAY_BUFFER_BINDING) ?? gl.createBuffer(),
    );
    gl.bufferData(gl.ARRAY_BUFFER, values, gl.STATIC_DRAW);
    gl.enableVertexAttribArray(place);
    gl.vertexAttribPointer(place, size, type, type !== gl.FLOAT, 0, 0);
  }

  use(program, uniforms) {
    this.gl.useProgram(program);
    for (const [name, value] of Object.entries(uniforms)) {
      this.gl[Array.isArray(value) ? "uniform4fv" : "uniform1f"](this.gl.getUniformLocation(program, name), value);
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
    const { gl, layers } = this;
    if (this.uploadedColors !== this.colors)
      this.attribute("color", (this.uploadedColors = this.colors), 4, gl.UNSIGNED_BYTE);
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
      gl.bindTexture(gl.TEXTURE_2D, layer.sums);
      this.use(this.shade, {
        lone,
        full: Math.max((full * layer.nDrawn) / layer.points.length, 2),
        fade: this.fadeOf(layer),
      });
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    }
    this.isStale = nLeft() > 0;
    return Math.min(before, most);
  }

  add(layer, count) {
    if (!count) return;
    const { gl, camera, canvas } = this;
    gl.bindFramebuffer(gl.FRAMEBUFFER, layer.target);
    const size = `${canvas.width} ${canvas.height}`;
    if (layer.size !== size) {
      gl.deleteTexture(layer.sums);
      Object.assign(layer, { sums: gl.createTexture(), size });
      gl.bindTexture(gl.TEXTURE_2D, layer.sums);
      gl.texStorage2D(gl.TEXTURE_2D, 1, this.format, canvas.width, canvas.height);
      for (const filter of [gl.TEXTURE_MIN_FILTER, gl.TEXTURE_MAG_FILTER])
        gl.texParameteri(gl.TEXTURE_2D, filter, gl.NEAREST);
      gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, layer.sums, 0);
    }
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, layer.indices);
    if (!layer.isUploaded) gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, layer.points, gl.STATIC_DRAW);
    layer.isUploaded = true;
    if (layer.nDrawn === 0) gl.clear(gl.COLOR_BUFFER_BIT);
    const toClip = (weights, length, sign) => weights.map((weight, at) => sign * ((2 * weight) / length - (at === 3)));
    this.use(this.dots, {
      across: toClip(camera.across, camera.width, 1),
      down: toClip(camera.down, camera.height, -1),
      diameter: this.styleOf(layer).diameter * this.ratio,
    });
    gl.blendFunc(gl.ONE, gl.ONE);
    gl.drawElements(gl.POINTS, count, gl.UNSIGNED_INT, 4 * layer.nDrawn);
    layer.nDrawn += count;
  }
}

// Without WebGL: a sample of the points in view, on a plain canvas.
class SampleRenderer extends Renderer {
  mostPoints = MOST_POINTS_WITHOUT_WEBGL;

  advance() {
    this.draw();
    return true;
  }

  draw() {
    const { camera, colors, ratio } = this;
    const context = this.canvas.getContext("2d");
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
