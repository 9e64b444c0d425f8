import { LRUCache } from 'lru-cache';
import type { Thumbnail } from './thumbnail.ts';

const WINDOW_MS = 2000;
const READS_TO_BE_HOT = 5;
const MAX_FILES = 20_000;

interface Copy {
  thumbnail: Thumbnail;
  renewAt: number;
}

/**
 * The bytes of files in heavy demand. A copy lasts only a short while unless it is read afresh, so a lost file is
 * still noticed and mended, and no race with a purge can outlast the window.
 */
export class HotFiles {
  readonly #reads = new LRUCache<string, { count: number }>({ max: MAX_FILES, ttl: WINDOW_MS });
  readonly #copies: LRUCache<string, Copy>;
  readonly #readAfresh: (signature: string) => Promise<Thumbnail | undefined>;

  /** `readAfresh` goes to the index and the store, and never fails. */
  constructor(maxBytes: number, readAfresh: (signature: string) => Promise<Thumbnail | undefined>) {
    this.#readAfresh = readAfresh;
    this.#copies = new LRUCache({
      max: MAX_FILES,
      maxSize: Math.max(1, maxBytes),
      sizeCalculation: ({ thumbnail }) => thumbnail.bytes.length,
      ttl: WINDOW_MS,
    });
  }

  get(signature: string, uid: string): Thumbnail | undefined {
    const copy = this.#copies.get(signature);
    if (copy?.thumbnail.entry.uid !== uid) return undefined;
    if (performance.now() > copy.renewAt) void this.#renew(signature, copy);
    return copy.thumbnail;
  }

  noteRead(thumbnail: Thumbnail): void {
    const { signature } = thumbnail.entry;
    const reads = this.#reads.get(signature) ?? { count: 0 };
    reads.count += 1;
    if (reads.count === 1) this.#reads.set(signature, reads);
    if (reads.count >= READS_TO_BE_HOT) this.#keep(thumbnail);
  }

  forget(signatures: string[]): void {
    for (const signature of signatures) {
      this.#copies.delete(signature);
      this.#reads.delete(signature);
    }
  }

  clear(): void {
    this.#copies.clear();
  }

  /** In the background and ahead of time, so that a crowd never falls through to the store together. */
  async #renew(signature: string, copy: Copy): Promise<void> {
    copy.renewAt = Number.POSITIVE_INFINITY;
    const fresh = await this.#readAfresh(signature);
    if (this.#copies.peek(signature) !== copy) return;
    if (fresh) this.#keep(fresh);
    else this.forget([signature]);
  }

  #keep(thumbnail: Thumbnail): void {
    this.#copies.set(thumbnail.entry.signature, { thumbnail, renewAt: performance.now() + WINDOW_MS / 2 });
  }
}
