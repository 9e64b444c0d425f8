import { setTimeout as sleep } from 'node:timers/promises';
import type { FileName } from '../job/uid.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import { forEachAtOnce } from '../support/iterate.ts';
import type { ResultFiles } from './result-files.ts';

const RETRY_MS = 100;
const FILES_AT_ONCE = 8;
const MAX_FAILURES = 32; // after this many, the whole store is failing, so we stop trying

interface Needs {
  leases: Leases;
  retired: RetiredTable;
  files: Pick<ResultFiles, 'remove'>;
}

/** The only code that deletes a result's file. It takes only what the retired table says is due. */
export class Sweeper {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /**
   * Gives the number of files that the store would not delete, which stay due. If a file's job is being made just
   * now, this waits up to `patienceMs` for that to end, and then leaves the file due as well.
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
    if (files.length > 0) await this.#needs.retired.addOrphans(files);
    return this.sweep(files);
  }

  /**
   * The race: a file is due, the same job is made again with the same bytes and so the same name, and then we
   * delete it. So we hold the claims, and ask again under them.
   */
  async #sweepUnclaimed(files: FileName[]): Promise<{ claimed: Set<string>; left: number }> {
    const { leases, retired } = this.#needs;
    await leases.dropExpired();
    const lease = leases.open(null);
    try {
      const claimed = await lease.claim(files.map(({ signature }) => signature));
      const due = await retired.stillDue(files.filter(({ signature }) => claimed.has(signature)));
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
      else await this.#needs.files.remove(uid).catch(() => left.add(uid));
    });
    return left;
  }
}
