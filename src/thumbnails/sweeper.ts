import type { Lookup } from '../lookup/lookup.ts';
import type { FileName } from '../lookup/postgres/retired-table.ts';
import type { Store } from '../storage/store.ts';
import { forEachAtOnce } from '../support/iterate.ts';

const FILES_AT_ONCE = 8;
const MAX_FAILURES = 32; // by then it is the store that fails, and not a file

/** The only code that deletes a result's file. It takes only what the retired table says is due. */
export class Sweeper {
  readonly #lookup: Lookup;
  readonly #store: Store;

  constructor(lookup: Lookup, store: Store) {
    this.#lookup = lookup;
    this.#store = store;
  }

  /**
   * Gives the number of files that the store would not delete; they stay due.
   *
   * The race: a file is due, the same job is made again with the same bytes and so the same name, and then we
   * delete it. So we hold the claims, and ask again under them. A file whose job is being made stays for next time.
   */
  async sweep(files: FileName[]): Promise<number> {
    if (files.length === 0) return 0;
    const { leases, retired } = this.#lookup;
    await leases.dropLapsed();
    const lease = leases.open(null);
    try {
      const claimed = await lease.claim(files.map(({ signature }) => signature));
      const due = await retired.stillDue(files.filter(({ signature }) => claimed.has(signature)).map(({ uid }) => uid));
      const left = await this.#remove(due.filter(({ isLive }) => !isLive).map(({ uid }) => uid));
      await retired.markSwept(due.filter(({ uid }) => !left.has(uid)));
      return left.size;
    } finally {
      await lease.release();
    }
  }

  /** For files of ours that no row names. */
  async discard(files: FileName[]): Promise<number> {
    if (files.length > 0) await this.#lookup.retired.condemn(files);
    return this.sweep(files);
  }

  /** Gives those that are still there. The store has logged why. */
  async #remove(uids: string[]): Promise<Set<string>> {
    const left = new Set<string>();
    await forEachAtOnce(uids, FILES_AT_ONCE, async (uid) => {
      if (left.size >= MAX_FAILURES) left.add(uid);
      else await this.#store.remove(uid).catch(() => left.add(uid));
    });
    return left;
  }
}
