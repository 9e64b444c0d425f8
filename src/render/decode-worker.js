// Decodes what sharp cannot. These decoders would block the event loop, so each runs in a thread of its own.
// This file is JavaScript so that Node can start it whether or not the project has been compiled.
import { parentPort, workerData } from 'node:worker_threads';

/** @typedef {{ format: 'heic' | 'bmp', bytes: Uint8Array, width: number, height: number, hasAlpha: boolean }} DecodeTask */

/**
 * @param {DecodeTask} task
 * @returns {Promise<Uint8Array | Uint8ClampedArray>}
 */
async function decodeHeic({ bytes, width, height }) {
  const { default: decode } = await import('heic-decode');
  // Only the primary picture's size has been checked against the limits, and a file can hold others.
  const picture = (await decode.all({ buffer: bytes })).find((item) => item.width === width && item.height === height);
  if (!picture) throw new Error('it holds no picture of the size that it declares');
  return (await picture.decode()).data;
}

/**
 * @param {DecodeTask} task
 * @returns {Promise<Uint8Array>}
 */
async function decodeBmp({ bytes }) {
  const { decode } = await import('bmp-ts');
  const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const { data } = decode(file, { toRGBA: true, maxResolutionInMP: Number.POSITIVE_INFINITY });
  // Most writers leave the fourth byte at zero, and mean opaque.
  const usesAlpha = data.some((value, index) => index % 4 === 3 && value !== 0);
  if (!usesAlpha) for (let index = 3; index < data.length; index += 4) data[index] = 255;
  return data;
}

/**
 * In place.
 * @param {Uint8Array | Uint8ClampedArray} rgba
 * @returns {Uint8Array | Uint8ClampedArray}
 */
function withoutAlpha(rgba) {
  let length = 0;
  for (let index = 0; index < rgba.length; index += 1) if (index % 4 !== 3) rgba[length++] = rgba[index] ?? 0;
  return rgba.subarray(0, length);
}

/** @type {DecodeTask} */
const task = workerData;
const rgba = await (task.format === 'heic' ? decodeHeic(task) : decodeBmp(task));
parentPort?.postMessage(task.hasAlpha ? rgba : withoutAlpha(rgba), [/** @type {ArrayBuffer} */ (rgba.buffer)]);
