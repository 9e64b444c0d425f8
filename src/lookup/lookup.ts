import type { Config, MemcachedAddress } from '../config.ts';
import type { Faults } from '../support/faults.ts';
import type { Metrics } from '../support/metrics.ts';
import { ignore, repeat, withDeadline } from '../support/time.ts';
import type { IndexEntry } from './entry.ts';
import { Invalidations } from './invalidations.ts';
import { MemcachedCache } from './memcached/memcached-cache.ts';
import { MemoryCache } from './memory-cache.ts';
import { Database } from './postgres/database.ts';
import { EntryTable } from './postgres/entry-table.ts';
import { Leases } from './postgres/leases.ts';
import type { Pool } from './postgres/pool.ts';
import { type FileName, RetiredTable, type Terms } from './postgres/retired-table.ts';
import { TwoTierIndex } from './two-tier-index.ts';
import { Usage } from './usage.ts';

const POLL_MS = 1000;
const FLUSH_USAGE_MS = 2000;
const FIRST_REPLAY_MS = 2000;
const LAST_FLUSH_ROWS = 20_000;

interface Parts {
  config: Config;
  pool: Pool;
  /** With none, the first tier is in this process. */
  memcachedServers: MemcachedAddress[];
  faults: Faults;
  metrics: Metrics;
}

/** Both tiers, and the bookkeeping that keeps them in step. The read itself is in two-tier-index.ts. */
export class Lookup {
  readonly db: Database;
  readonly cache: MemcachedCache | MemoryCache;
  readonly index: TwoTierIndex;
  readonly entries: EntryTable;
  readonly retired: RetiredTable;
  readonly leases: Leases;
  readonly invalidations: Invalidations;
  readonly usage: Usage;
  readonly #faults: Faults;
  readonly #stops: (() => Promise<void>)[] = [];

  constructor({ config: { namespace, limits, unusedFor }, pool, memcachedServers, faults, metrics }: Parts) {
    this.#faults = faults;
    this.cache =
      memcachedServers.length > 0
        ? new MemcachedCache(memcachedServers, namespace, { deadlineMs: limits.memcachedMs, faults, metrics })
        : new MemoryCache();
    this.db = new Database(pool, namespace);
    this.entries = new EntryTable(this.db);
    this.retired = new RetiredTable(this.db);
    this.leases = new Leases(this.db, faults);
    this.usage = new Usage(this.entries, unusedFor);
    this.index = new TwoTierIndex(this.cache, this.entries, this.usage, metrics);
    this.invalidations = new Invalidations(this.db, faults);
    this.invalidations.follow(...this.cache.followers);
  }

  /** Until this is called nothing is written to Memcached, which suits a command that only looks. */
  async start(): Promise<void> {
    this.#stops.push(
      repeat(POLL_MS, async () => this.invalidations.poll()),
      repeat(FLUSH_USAGE_MS, () => this.#faults.survive('usage', this.usage.flush())),
    );
    // A long replay goes on in the background, and Postgres answers meanwhile.
    await withDeadline(this.invalidations.replay(), FIRST_REPLAY_MS, () => new Error('still replaying')).catch(ignore);
  }

  /** Records a file that another program made. The first writer wins, and the others get its entry. */
  async recordForeign(file: FileName): Promise<{ entry: IndexEntry; isNew: boolean }> {
    const signatures = [file.signature];
    for (;;) {
      const [inserted] = await this.index.refresh(signatures, () => this.entries.recordForeign([file], false));
      const [entry] = inserted ? [inserted] : await this.index.refresh(signatures, () => this.entries.read(signatures));
      // Neither, only if the winner was purged between the two statements.
      if (entry) return { entry, isNew: entry === inserted };
    }
  }

  /** Takes entries out of both tiers. Gives those that were still there. */
  async retire(files: FileName[], terms: Terms): Promise<FileName[]> {
    if (files.length === 0) return [];
    const gone = await this.retired.retire(files, terms);
    await this.invalidations.replay();
    return gone;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#stops.map((stop) => stop()), this.leases.releaseAll()]);
    await this.#faults.survive('usage', this.usage.flush(LAST_FLUSH_ROWS));
    this.#faults.close();
    this.cache.close();
    await this.db.pool.close();
  }
}
