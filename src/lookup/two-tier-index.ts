import { type Metrics, secondsSince } from '../support/metrics.ts';
import { ignore } from '../support/time.ts';
import type { Cache } from './cache.ts';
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
  fromCache: Promise<{ answers: Answers; missing: Set<string> }>;
  fromBoth: Promise<Answers>;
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
    const answers: Answers = new Map();

    const fromCache = new Promise(setImmediate).then(async () => {
      this.#batch = undefined;
      const start = performance.now();
      const cached = await this.#cache.read([...wanted.keys()]);
      this.#take(cached.entries.values(), this.#cache.name, answers, start);

      const missing = new Set<string>();
      for (const [signature, absence] of wanted) {
        if (!answers.has(signature) && !(absence === 'likely' && cached.absent.has(signature))) missing.add(signature);
      }
      return { answers, missing, cached };
    });

    const fromBoth = fromCache.then(async ({ missing, cached }) => {
      if (missing.size > 0) {
        const start = performance.now();
        const rows = await this.#table.read([...missing]);
        this.#take(rows, 'postgres', answers, start);
        const fill = (): Promise<void> =>
          cached.fill(
            rows,
            [...missing].filter((signature) => !answers.has(signature) && wanted.get(signature) === 'likely'),
          );
        setImmediate(fill); // after the callers have their answers, and before the next batch
      }
      if (wanted.size > answers.size) this.#metrics.lookups.inc({ tier: 'absent' }, wanted.size - answers.size);
      return answers;
    });
    fromBoth.catch(ignore);
    return { wanted, fromCache, fromBoth };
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
      this.#usage.note(entry.signature);
    }
    this.#metrics.lookups.inc({ tier }, answers.size - before);
    this.#metrics.lookupSeconds.observe({ tier }, secondsSince(start));
  }
}
