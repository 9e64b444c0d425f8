import type { IndexEntry } from './entry.ts';
import type { Follower } from './invalidations.ts';

/** How long the first tier may keep an entry. Memcached reads anything over 30 days as a date. */
export const ENTRY_SECONDS = 7 * 86_400;

/** The first tier. */
export interface Cache {
  readonly name: 'memcached' | 'memory';
  /** Each part that must be told of invalidations. */
  readonly followers: Follower[];
  /** Never fails: what cannot be read is a miss. */
  read(signatures: string[]): Promise<CacheRead>;
  close(): void;
}

export interface CacheRead {
  entries: Map<string, IndexEntry>;
  /** Signatures that Postgres lacked a short while ago. */
  absent: Set<string>;
  /**
   * Puts back what Postgres said after this read, unless it has been invalidated since. That is why a fill
   * belongs to a read: a slow reader holding a purged row must not bring it back. Never fails.
   */
  fill(entries: IndexEntry[], absent: string[]): Promise<void>;
}
