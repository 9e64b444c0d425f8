import { LRUCache } from 'lru-cache';
import { upTo } from '../support/lru.ts';
import { type Cache, type CacheRead, type CacheValue, ENTRY_SECONDS } from './cache.ts';
import type { Entry } from './entry.ts';
import { localSubscriber, type Subscriber } from './subscriber.ts';

const MAX_ENTRIES = 100_000;

/** The first tier where there is no Memcached. */
export class MemoryCache implements Cache {
  readonly tier = 'memory';
  readonly servers = [];
  readonly subscribers: [Subscriber] = [
    localSubscriber({ forget: (signatures) => this.#forget(signatures), clear: () => this.#clear() }),
  ];
  readonly #entries = new LRUCache<string, Entry>({ ...upTo(MAX_ENTRIES), ttl: ENTRY_SECONDS * 1000 });
  #invalidations = 0;

  async read(signatures: string[]): Promise<CacheRead> {
    const entries = new Map<string, Entry>();
    for (const signature of signatures) {
      const entry = this.#entries.get(signature);
      if (entry) entries.set(signature, entry);
    }
    const invalidationsAtRead = this.#invalidations;
    // Until it has a cursor in the invalidation log, it would miss a purge.
    const hasCursor = (await this.subscribers[0].cursor()) !== undefined;
    return {
      entries,
      // Misses are not cached: a render in another process could not correct them.
      absent: new Set(),
      refill: async (rows) => {
        if (!hasCursor || this.#invalidations !== invalidationsAtRead) return;
        for (const row of rows) this.#entries.set(row.signature, { ...row, tier: 'memory' });
      },
    };
  }

  async peek(signatures: string[]): Promise<Map<string, CacheValue>> {
    return new Map(signatures.map((signature) => [signature, this.#entries.peek(signature) ?? 'in-process']));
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
