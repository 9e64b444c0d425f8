import type { Cache } from './cache.ts';
import type { Entry } from './entry.ts';

/** More than any page needs, and few enough not to stall the event loop. */
export const SIGNATURES_PER_TRIP = 5000;

/**
 * Why an entry is looked up. For a `request`, and for our `own` work, only Postgres may say that it is absent. For an
 * `offer`, a cached miss will do too: pages offer sizes that nobody may ever ask for.
 */
export type Purpose = 'request' | 'offer' | 'own';

export interface Tiers {
  cache: Pick<Cache, 'read'>;
  table: { read(signatures: string[]): Promise<ReadonlyMap<string, Entry>> };
  /** Called for each lookup, for the metrics and the record of use. */
  onLookup(signatures: string[], found: Map<string, Entry>, purpose: Purpose): void;
}

/** The read flow: the cache, then the table, then a refill of the cache. batched-tiers.ts does the batching. */
export class TwoTierIndex {
  readonly #tiers: Tiers;

  constructor(tiers: Tiers) {
    this.#tiers = tiers;
  }

  async read(signature: string, purpose?: Purpose): Promise<Entry | undefined> {
    return (await this.readMany([signature], purpose)).get(signature);
  }

  /** Rejects if Postgres is needed and fails. */
  async readMany(signatures: string[], purpose: Purpose = 'request'): Promise<Map<string, Entry>> {
    if (signatures.length > SIGNATURES_PER_TRIP) return this.#readInPieces(signatures, purpose);
    const { cache, table, onLookup } = this.#tiers;

    const cached = await cache.read(signatures);
    const found = pick(cached.entries, signatures);
    const isSettled = (signature: string): boolean =>
      found.has(signature) || (purpose === 'offer' && cached.absent.has(signature));
    const missing = signatures.filter((signature) => !isSettled(signature));

    if (missing.length > 0) {
      const rows = pick(await table.read(missing), missing);
      for (const [signature, entry] of rows) found.set(signature, entry);
      const absent = purpose === 'offer' ? missing.filter((signature) => !rows.has(signature)) : [];
      // `refill` is tied to the cache read above, so it skips the keys that have been purged since.
      void cached.refill([...rows.values()], absent);
    }

    onLookup(signatures, found, purpose);
    return found;
  }

  async #readInPieces(signatures: string[], purpose: Purpose): Promise<Map<string, Entry>> {
    const found = new Map<string, Entry>();
    for (let start = 0; start < signatures.length; start += SIGNATURES_PER_TRIP) {
      const piece = await this.readMany(signatures.slice(start, start + SIGNATURES_PER_TRIP), purpose);
      for (const [signature, entry] of piece) found.set(signature, entry);
    }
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

export function lookupTooSlow(): Error {
  return new Error('The lookup took longer than limits.pageMs');
}
