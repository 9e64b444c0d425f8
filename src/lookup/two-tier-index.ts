import { type Metrics, secondsSince } from '../support/metrics.ts';
import { ignore } from '../support/time.ts';
import type { Cache, CacheRead } from './cache.ts';
import type { Found, IndexEntry } from './entry.ts';
import type { EntryTable } from './postgres/entry-table.ts';
import type { Usage } from './usage.ts';

/**
 * How sure "absent" must be. Only Postgres can say it for `certain`. A page offers sizes that nobody may ever ask
 * for, and loses nothing by a job URL, so for it `likely` will do: the cache's note that Postgres had none lately.
 */
export type Absence = 'certain' | 'likely';

type Answers = Map<string, Found>;

/** The lookups of one tick. */
interface Batch {
  wanted: Map<string, Absence>;
  fromCache: Promise<Halfway>;
  fromBoth: Promise<Answers>;
}

interface Halfway {
  answers: Answers;
  /** What only Postgres can answer. */
  missing: Map<string, Absence>;
  fill: CacheRead['fill'];
}

/** Memcached first, then Postgres, which refills Memcached. */
export class TwoTierIndex {
  readonly #cache: Cache;
  readonly #table: EntryTable;
  readonly #usage: Usage;
  readonly #metrics: Metrics;
  #batch: Batch | undefined;

  constructor(cache: Cache, table: EntryTable, usage: Usage, metrics: Metrics) {
    this.#cache = cache;
    this.#table = table;
    this.#usage = usage;
    this.#metrics = metrics;
  }

  async read(signature: string): Promise<Found | undefined> {
    return (await this.readMany([signature])).get(signature);
  }

  /** The answers may include those to other callers of this tick. Rejects if Postgres is needed and fails. */
  async readMany(signatures: string[], absence: Absence = 'certain'): Promise<ReadonlyMap<string, Found>> {
    this.#batch ??= this.#startBatch();
    const { wanted, fromCache, fromBoth } = this.#batch;
    for (const signature of signatures) if (wanted.get(signature) !== 'certain') wanted.set(signature, absence);

    // A caller whom the cache satisfies does not wait for Postgres, nor fail with it.
    const { answers, missing } = await fromCache;
    return signatures.some((signature) => missing.has(signature)) ? fromBoth : answers;
  }

  #startBatch(): Batch {
    const wanted = new Map<string, Absence>();
    const fromCache = new Promise(setImmediate).then(() => {
      this.#batch = undefined;
      return this.#askCache(wanted);
    });
    const fromBoth = fromCache.then((halfway) => this.#askPostgres(halfway));
    fromBoth.then(({ size }) => this.#metrics.lookups.inc({ tier: 'absent' }, wanted.size - size), ignore);
    return { wanted, fromCache, fromBoth };
  }

  async #askCache(wanted: Map<string, Absence>): Promise<Halfway> {
    const start = performance.now();
    const { entries, absent, fill } = await this.#cache.read([...wanted.keys()]);
    const answers: Answers = new Map();
    this.#take(entries.values(), this.#cache.name, answers, start);

    const missing = new Map<string, Absence>();
    for (const [signature, absence] of wanted) {
      const isSettled = entries.has(signature) || (absence === 'likely' && absent.has(signature));
      if (!isSettled) missing.set(signature, absence);
    }
    return { answers, missing, fill };
  }

  async #askPostgres({ answers, missing, fill }: Halfway): Promise<Answers> {
    if (missing.size === 0) return answers;
    const start = performance.now();
    const rows = await this.#table.read([...missing.keys()]);
    this.#take(rows, 'postgres', answers, start);

    const isWorthNoting = (signature: string): boolean =>
      missing.get(signature) === 'likely' && !answers.has(signature);
    // After the callers have their answers, and before the next batch.
    setImmediate(() => fill(rows, [...missing.keys()].filter(isWorthNoting)));
    return answers;
  }

  /** Fills the cache with what `fromPostgres` gives, over anything that it held for these signatures. */
  async refresh(signatures: string[], fromPostgres: () => Promise<IndexEntry[]>): Promise<IndexEntry[]> {
    const cached = await this.#cache.read(signatures);
    const rows = await fromPostgres();
    await cached.fill(rows, []);
    return rows;
  }

  #take(entries: Iterable<IndexEntry>, tier: Found['tier'], answers: Answers, start: number): void {
    const before = answers.size;
    for (const entry of entries) {
      answers.set(entry.signature, { entry, tier });
      this.#usage.note(entry);
    }
    this.#metrics.lookups.inc({ tier }, answers.size - before);
    this.#metrics.lookupSeconds.observe({ tier }, secondsSince(start));
  }
}
