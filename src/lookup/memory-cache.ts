import { LRUCache } from 'lru-cache';
import { type Cache, type CacheRead, ENTRY_SECONDS } from './cache.ts';
import type { IndexEntry } from './entry.ts';
import { type Follower, localFollower } from './invalidations.ts';

const MAX_ENTRIES = 100_000;

/** The first tier where there is no Memcached. */
export class MemoryCache implements Cache {
  readonly name = 'memory';
  readonly followers: [Follower] = [
    localFollower({ forget: (signatures) => this.#forget(signatures), clear: () => this.#clear() }),
  ];
  readonly #entries = new LRUCache<string, IndexEntry>({ max: MAX_ENTRIES, ttl: ENTRY_SECONDS * 1000 });
  #invalidations = 0;

  async read(signatures: string[]): Promise<CacheRead> {
    const entries = new Map<string, IndexEntry>();
    for (const signature of signatures) {
      const entry = this.#entries.get(signature);
      if (entry) entries.set(signature, entry);
    }
    const invalidationsAtRead = this.#invalidations;
    // Until it has a place in the log, it would not hear of a purge.
    const isFollowing = (await this.followers[0].position()) !== undefined;
    return {
      entries,
      absent: new Set(), // another process's render could not correct a note that is kept in this one
      fill: async (rows) => {
        if (!isFollowing || this.#invalidations !== invalidationsAtRead) return;
        for (const row of rows) this.#entries.set(row.signature, row);
      },
    };
  }

  has(signature: string): boolean {
    return this.#entries.has(signature);
  }

  close(): void {
    this.#entries.clear();
  }

  #clear(): void {
    this.#invalidations += 1;
    this.#entries.clear();
  }

  #forget(signatures: string[]): void {
    this.#invalidations += 1;
    for (const signature of signatures) this.#entries.delete(signature);
  }
}
