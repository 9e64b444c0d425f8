const SMALLEST = 2 ** 17; // below this, malloc reuses memory by itself
const MAX_SPARE_BYTES = 2 ** 25;

/**
 * Lends large buffers. Each new one is fresh pages from the kernel and brings on a full garbage collection, which
 * together cost a third as much as the render of the photograph that it holds.
 */
export class BufferPool {
  readonly #lent = new WeakSet<ArrayBufferLike>();
  readonly #spare: ArrayBufferLike[] = [];

  take(size: number): Buffer {
    if (size < SMALLEST || size > MAX_SPARE_BYTES / 2) return Buffer.allocUnsafeSlow(size);
    const capacity = 2 ** Math.ceil(Math.log2(size));
    const index = this.#spare.findIndex(({ byteLength }) => byteLength === capacity);
    const [memory = new ArrayBuffer(capacity)] = index === -1 ? [] : this.#spare.splice(index, 1);
    this.#lent.add(memory);
    return Buffer.from(memory, 0, size);
  }

  /** Only once nothing reads it any more. Giving back is optional, and a buffer from elsewhere is ignored. */
  giveBack({ buffer }: Buffer): void {
    if (!this.#lent.delete(buffer)) return;
    this.#spare.push(buffer);
    while (this.#spare.reduce((sum, { byteLength }) => sum + byteLength, 0) > MAX_SPARE_BYTES) this.#spare.shift();
  }
}
