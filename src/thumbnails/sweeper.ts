import { setTimeout as sleep } from 'node:timers/promises';
import type { Lookup } from '../lookup/lookup.ts';
import type { FileName } from '../lookup/postgres/retired-table.ts';
import type { Store } from '../storage/store.ts';
import { forEachAtOnce } from '../support/iterate.ts';

const RETRY_MS = 100;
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
   * Gives the number of files that the store would not delete; they stay due. So does a file whose job is being
   * made just now, once `patienceMs` has run out.
   */
  async sweep(files: FileName[], patienceMs = 0): Promise<number> {
    const end = Date.now() + patienceMs;
    let undeleted = 0;
    for (let rest = files; rest.length > 0; await sleep(RETRY_MS)) {
      const { claimed, left } = await this.#sweepUnclaimed(rest);
      undeleted += left;
      rest = rest.filter(({ signature }) => !claimed.has(signature));
      if (rest.length === 0 || Date.now() >= end) break;
    }
    return undeleted;
  }

  /** For files of ours that no row names. */
  async discard(files: FileName[]): Promise<number> {
    if (files.length > 0) await this.#lookup.retired.condemn(files);
    return this.sweep(files);
  }

  /**
   * The race: a file is due, the same job is made again with the same bytes and so the same name, and then we
   * delete it. So we hold the claims, and ask again under them.
   */
  async #sweepUnclaimed(files: FileName[]): Promise<{ claimed: Set<string>; left: number }> {
    const { leases, retired } = this.#lookup;
    await leases.dropLapsed();
    const lease = leases.open(null);
    try {
      const claimed = await lease.claim(files.map(({ signature }) => signature));
      const due = await retired.stillDue(files.filter(({ signature }) => claimed.has(signature)).map(({ uid }) => uid));
      const left = await this.#remove(due.filter(({ isLive }) => !isLive).map(({ uid }) => uid));
      await retired.markSwept(due.filter(({ uid }) => !left.has(uid)));
      return { claimed, left: left.size };
    } finally {
      await lease.release();
    }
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
