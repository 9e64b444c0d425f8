import type { Cache } from './cache.ts';
import type { Entry } from './entry.ts';

/**
 * Who may say that an entry is absent. For `certain`, only Postgres. For `likely`, also the cache's note that Postgres
 * lacked it a moment ago. Pages use that, because they offer sizes that nobody may ever ask for.
 */
export type Absence = 'certain' | 'likely';

export interface Tiers {
  cache: Pick<Cache, 'read'>;
  table: { read(signatures: string[]): Promise<ReadonlyMap<string, Entry>> };
  /** Hears of each lookup, for the metrics and the record of use. */
  onLookup(signatures: string[], found: Map<string, Entry>): void;
}

/** The read flow: the cache, then the table, then a refill of the cache. batched-tiers.ts does the batching. */
export class TwoTierIndex {
  readonly #tiers: Tiers;

  constructor(tiers: Tiers) {
    this.#tiers = tiers;
  }

  async read(signature: string): Promise<Entry | undefined> {
    return (await this.readMany([signature])).get(signature);
  }

  /** Rejects if Postgres is needed and fails. */
  async readMany(signatures: string[], absence: Absence = 'certain'): Promise<Map<string, Entry>> {
    const { cache, table, onLookup } = this.#tiers;

    const cached = await cache.read(signatures);
    const found = pick(cached.entries, signatures);
    const isSettled = (signature: string): boolean =>
      found.has(signature) || (absence === 'likely' && cached.absent.has(signature));
    const missing = signatures.filter((signature) => !isSettled(signature));

    if (missing.length > 0) {
      const rows = pick(await table.read(missing), missing);
      for (const [signature, entry] of rows) found.set(signature, entry);
      const absent = absence === 'likely' ? missing.filter((signature) => !rows.has(signature)) : [];
      // It comes from the read, so that it fails for any key that has been purged since.
      void cached.refill([...rows.values()], absent);
    }

    onLookup(signatures, found);
    return found;
  }
}

/** A batch also holds the entries of its other callers. */
function pick(batch: ReadonlyMap<string, Entry>, signatures: string[]): Map<string, Entry> {
  const own = new Map<string, Entry>();
  for (const signature of signatures) {
    const entry = batch.get(signature);
    if (entry) own.set(signature, entry);
  }
  return own;
}
