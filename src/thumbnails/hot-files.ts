import { LRUCache } from 'lru-cache';
import type { Thumbnail } from './thumbnail.ts';

const WINDOW_MS = 2000;
const READS_TO_BE_HOT = 5;
const MAX_FILES = 20_000;

/**
 * The bytes of files in heavy demand. A copy is kept only briefly, so the store is read again within seconds:
 * a lost file is still noticed and mended, and no race with a purge can outlast the window.
 */
export class HotFiles {
  readonly #reads = new LRUCache<string, { count: number }>({ max: MAX_FILES, ttl: WINDOW_MS });
  readonly #files: LRUCache<string, Thumbnail>;

  constructor(maxBytes: number) {
    this.#files = new LRUCache({
      max: MAX_FILES,
      maxSize: Math.max(1, maxBytes),
      sizeCalculation: ({ bytes }) => bytes.length,
      ttl: WINDOW_MS,
    });
  }

  get(signature: string, uid: string): Thumbnail | undefined {
    const thumbnail = this.#files.get(signature);
    return thumbnail?.entry.uid === uid ? thumbnail : undefined;
  }

  noteRead(thumbnail: Thumbnail): void {
    const { signature } = thumbnail.entry;
    const reads = this.#reads.get(signature) ?? { count: 0 };
    reads.count += 1;
    if (reads.count === 1) this.#reads.set(signature, reads);
    if (reads.count >= READS_TO_BE_HOT) this.#files.set(signature, thumbnail);
  }

  forget(signatures: string[]): void {
    for (const signature of signatures) {
      this.#files.delete(signature);
      this.#reads.delete(signature);
    }
  }
}
