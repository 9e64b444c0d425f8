import { LRUCache } from 'lru-cache';
import type { Entry } from '../lookup/entry.ts';
import type { TwoTierIndex } from '../lookup/two-tier-index.ts';
import { ignore } from '../support/time.ts';
import type { Result } from './result.ts';
import type { ResultFiles } from './result-files.ts';

const WINDOW_MS = 2000;
const READS_TO_BE_HOT = 5;
const MAX_FILES = 20_000;

interface Needs {
  index: Pick<TwoTierIndex, 'read'>;
  files: Pick<ResultFiles, 'resultOf'>;
  maxBytes: number;
}

interface Copy {
  result: Result;
  renewAt: number;
}

/**
 * Reads results, and keeps the bytes of those in heavy demand. A copy expires after two seconds unless it is read
 * afresh. So a lost file is still noticed, and a copy that raced with a purge does not last.
 */
export class HotFiles {
  readonly #needs: Needs;
  readonly #reads = new LRUCache<string, { count: number }>({ max: MAX_FILES, ttl: WINDOW_MS });
  readonly #copies: LRUCache<string, Copy>;

  constructor(needs: Needs) {
    this.#needs = needs;
    this.#copies = new LRUCache({
      max: MAX_FILES,
      maxSize: Math.max(1, needs.maxBytes),
      sizeCalculation: ({ result }) => result.bytes.length || 1,
      ttl: WINDOW_MS,
    });
  }

  /** From memory, or else from the store. Undefined if the file is missing or damaged, or the store fails. */
  async read(entry: Entry): Promise<Result | undefined> {
    const bytes = this.inMemory(entry.signature, entry.uid)?.bytes;
    if (bytes) return { entry, bytes, from: entry.tier ?? 'postgres' };
    const result = await this.#needs.files.resultOf(entry).catch(ignore);
    if (result) this.#noteRead(result);
    return result;
  }

  inMemory(signature: string, uid: string): Result | undefined {
    const copy = this.#copies.get(signature);
    if (copy?.result.entry.uid !== uid) return undefined;
    if (performance.now() > copy.renewAt) void this.#renew(signature, copy);
    return copy.result;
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

  #noteRead(result: Result): void {
    const { signature } = result.entry;
    const reads = this.#reads.get(signature) ?? { count: 0 };
    reads.count += 1;
    if (reads.count === 1) this.#reads.set(signature, reads);
    if (reads.count >= READS_TO_BE_HOT) this.#keep(result);
  }

  /** In the background and before the copy expires, so that a crowd never reaches the store together. */
  async #renew(signature: string, copy: Copy): Promise<void> {
    const { index, files } = this.#needs;
    copy.renewAt = Number.POSITIVE_INFINITY;
    // Postgres and the store each report their own failures.
    const fresh = await index
      .read(signature)
      .then((entry) => entry && files.resultOf(entry))
      .catch(ignore);
    if (this.#copies.peek(signature) !== copy) return;
    if (fresh) this.#keep(fresh);
    else this.forget([signature]);
  }

  #keep(result: Result): void {
    this.#copies.set(result.entry.signature, { result, renewAt: performance.now() + WINDOW_MS / 2 });
  }
}
