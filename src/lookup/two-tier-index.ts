import { type Metrics, secondsSince } from '../support/metrics.ts';
import { ignore } from '../support/time.ts';
import type { Cache } from './cache.ts';
import type { Found, IndexEntry } from './entry.ts';
import type { EntryTable } from './postgres/entry-table.ts';
import type { Usage } from './usage.ts';

type Answers = Map<string, Found>;

/** The lookups of one tick. */
interface Batch {
  signatures: Set<string>;
  fromCache: Promise<Answers>;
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
  async readMany(signatures: string[]): Promise<ReadonlyMap<string, Found>> {
    this.#batch ??= this.#startBatch();
    const batch = this.#batch;
    for (const signature of signatures) batch.signatures.add(signature);

    // A caller whom the cache satisfies does not wait for Postgres, nor fail with it.
    const cached = await batch.fromCache;
    return signatures.every((signature) => cached.has(signature)) ? cached : batch.fromBoth;
  }

  #startBatch(): Batch {
    const signatures = new Set<string>();
    const { promise: fromCache, resolve: answerEarly } = withResolver<Answers>();
    const fromBoth = new Promise(setImmediate).then(() => {
      this.#batch = undefined;
      return this.#lookUp([...signatures], answerEarly);
    });
    fromBoth.catch(ignore);
    return { signatures, fromCache, fromBoth };
  }

  async #lookUp(signatures: string[], answerEarly: (cached: Answers) => void): Promise<Answers> {
    const answers: Answers = new Map();

    let start = performance.now();
    const cached = await this.#cache.read(signatures);
    this.#take(cached.entries.values(), this.#cache.name, answers, start);
    answerEarly(answers);

    const missing = signatures.filter((signature) => !answers.has(signature));
    if (missing.length === 0) return answers;

    start = performance.now();
    const rows = await this.#table.read(missing);
    this.#take(rows, 'postgres', answers, start);
    this.#metrics.lookups.inc({ tier: 'absent' }, missing.length - rows.length);
    void cached.fill(rows);
    return answers;
  }

  /** Fills the cache with what `fromPostgres` gives, over anything that it held for these signatures. */
  async refresh<T extends IndexEntry>(signatures: string[], fromPostgres: () => Promise<T[]>): Promise<T[]> {
    const cached = await this.#cache.read(signatures);
    const rows = await fromPostgres();
    await cached.fill(rows);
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

/** `Promise.withResolvers`, which Node 20 lacks. */
function withResolver<T>(): { promise: Promise<T>; resolve: (value: T) => void } {
  let resolve: (value: T) => void = ignore;
  const promise = new Promise<T>((settle) => {
    resolve = settle;
  });
  return { promise, resolve };
}
