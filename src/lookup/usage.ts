import { LRUCache } from 'lru-cache';
import { inPages } from '../support/iterate.ts';
import { upTo } from '../support/lru.ts';
import type { Entry } from './entry.ts';
import type { EntryTable } from './postgres/entry-table.ts';

const MAX_TRACKED = 200_000;
const ROWS_PER_FLUSH = 2000;
export const LONGEST_USAGE_PERIOD_SECONDS = 3600;
const PERIODS_PER_UNUSED_FOR = 10;

/** Records that entries are in use, once a period each and in the background, so that a hit costs no statement. */
export class Usage {
  readonly #table: EntryTable;
  readonly #periodMs: number;
  /** Used since the last flush. They are filtered only then, which keeps a lookup cheap. */
  readonly #seen = new Set<string>();
  readonly #unwritten = new Set<string>();
  /** A cached entry keeps its old `usedAt`, so this remembers when we last queued each. */
  readonly #queuedAt = new LRUCache<string, number>(upTo(MAX_TRACKED));

  /** `unusedFor` is the setting, in seconds. */
  constructor(table: EntryTable, unusedFor = Number.POSITIVE_INFINITY) {
    this.#table = table;
    this.#periodMs = Math.min(LONGEST_USAGE_PERIOD_SECONDS, unusedFor / PERIODS_PER_UNUSED_FOR) * 1000;
  }

  touch({ signature, usedAt }: Entry, now = Date.now()): void {
    if (now - usedAt.getTime() >= this.#periodMs && this.#seen.size < MAX_TRACKED) this.#seen.add(signature);
  }

  /** Writes only the oldest `limit` signatures, which bounds the load on Postgres whatever the traffic. */
  async flush(limit = ROWS_PER_FLUSH): Promise<void> {
    this.#keepThoseDue(Date.now());
    for await (const signatures of inPages([...this.#unwritten].slice(0, limit))) {
      // Half a period: our own last write came a little after it was queued, and must not hold back the next.
      await this.#table.markUsed(signatures, this.#periodMs / 2000);
      for (const signature of signatures) this.#unwritten.delete(signature);
    }
  }

  #keepThoseDue(now: number): void {
    for (const signature of this.#seen) {
      if (this.#unwritten.size >= MAX_TRACKED) break;
      if (now - (this.#queuedAt.get(signature) ?? 0) < this.#periodMs) continue;
      this.#unwritten.add(signature);
      this.#queuedAt.set(signature, now);
    }
    this.#seen.clear();
  }
}
