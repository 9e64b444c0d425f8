// Reads and checks results for read-thread.ts. It is JavaScript so that Node can start it without a compiler.
import { hash } from 'node:crypto';
import { closeSync, constants, openSync, readSync } from 'node:fs';
import { parentPort } from 'node:worker_threads';

/** @typedef {[path: string, size: number, digest: string]} Wanted */

const PAGE_BYTES = 4096;
const MAX_SPARE_BYTES = 2 ** 23;

/**
 * Memory that has come back, by its size. Each new buffer brings the next full garbage collection nearer.
 * @type {Map<number, ArrayBuffer[]>}
 */
const spare = new Map();
let spareBytes = 0;

/**
 * @param {ArrayBuffer} memory
 * @returns {void}
 */
function keep(memory) {
  if (spareBytes > MAX_SPARE_BYTES) {
    spare.clear();
    spareBytes = 0;
  }
  const sameSize = spare.get(memory.byteLength) ?? [];
  spare.set(memory.byteLength, sameSize);
  sameSize.push(memory);
  spareBytes += memory.byteLength;
}

/**
 * Undefined whatever goes wrong: the caller then reads the file itself, and finds out what.
 * @param {Wanted} wanted
 * @returns {ArrayBuffer | undefined}
 */
function read([path, size, digest]) {
  // At least a byte more than is expected, so that a longer file shows.
  const capacity = (Math.floor(size / PAGE_BYTES) + 1) * PAGE_BYTES;
  const reused = spare.get(capacity)?.pop();
  if (reused) spareBytes -= capacity;
  const memory = reused ?? new ArrayBuffer(capacity);
  let descriptor;
  try {
    descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const length = readSync(descriptor, new Uint8Array(memory), 0, capacity, 0);
    return length === size && hash('sha256', new Uint8Array(memory, 0, size)).startsWith(digest) ? memory : undefined;
  } catch {
    return undefined;
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

parentPort?.on('message', (/** @type {{ wanted: Wanted[], returned: ArrayBuffer[] }} */ { wanted, returned }) => {
  for (const memory of returned) keep(memory);
  const files = wanted.map(read);
  parentPort?.postMessage(
    files,
    files.filter((memory) => memory !== undefined),
  );
});
