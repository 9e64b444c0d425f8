import type { Lookup } from '../lookup/lookup.ts';
import type { FileName } from '../lookup/postgres/retired-table.ts';
import type { Store } from '../storage/store.ts';

/** The only code that deletes a result's file. It takes only what the retired table says is due. */
export class Sweeper {
  readonly #lookup: Lookup;
  readonly #store: Store;

  constructor(lookup: Lookup, store: Store) {
    this.#lookup = lookup;
    this.#store = store;
  }

  /**
   * The race: a file is due, the same job is made again with the same bytes and so the same name, and then we
   * delete it. So we hold the claims, and ask again under them. A file whose job is being made stays for next time.
   */
  async sweep(files: FileName[]): Promise<void> {
    if (files.length === 0) return;
    const { leases, retired } = this.#lookup;
    await leases.dropLapsed();
    const lease = leases.open(null);
    try {
      const claimed = await lease.claim(files.map(({ signature }) => signature));
      const due = await retired.stillDue(files.filter(({ signature }) => claimed.has(signature)).map(({ uid }) => uid));
      await this.#store.remove(due.filter(({ isLive }) => !isLive).map(({ uid }) => uid));
      await retired.markSwept(due.map(({ uid }) => uid));
    } finally {
      await lease.release();
    }
  }

  /** For files of ours that no row names. */
  async discard(files: FileName[]): Promise<void> {
    if (files.length === 0) return;
    await this.#lookup.retired.condemn(files);
    await this.sweep(files);
  }
}
