// Undoes packing.py.

const ARRAY_TYPES = { i1: Int8Array, i2: Int16Array, i4: Int32Array, f4: Float32Array, f8: Float64Array };

/** @param {string} base64 */
export function fromBase64(base64) {
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(base64);
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

/** @param {{dtype: "json" | keyof typeof ARRAY_TYPES, deflated: string}} packed */
async function inflate({ dtype, deflated }) {
  const response = new Response(
    new Blob([fromBase64(deflated)]).stream().pipeThrough(new DecompressionStream("deflate")),
  );
  if (dtype === "json") return response.json();
  const planes = new Uint8Array(await response.arrayBuffer());
  const size = ARRAY_TYPES[dtype].BYTES_PER_ELEMENT;
  const bytes = new Uint8Array(planes.length);
  for (let plane = 0, from = 0; plane < size; plane++) {
    for (let to = plane; to < bytes.length; to += size) bytes[to] = planes[from++];
  }
  return new ARRAY_TYPES[dtype](bytes.buffer);
}

// With each packed array or list in it unpacked, in place.
/** @type {(value: any) => Promise<any>} */
export async function unpack(value) {
  if (value === null || typeof value !== "object") return value;
  if ("deflated" in value) return inflate(value);
  const keys = Object.keys(value).filter((key) => typeof value[key] === "object");
  await Promise.all(keys.map(async (key) => (value[key] = await unpack(value[key]))));
  return value;
}
