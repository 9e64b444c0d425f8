import { setTimeout as sleep } from 'node:timers/promises';
import type { FileName } from '../job/uid.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import { forEachAtOnce } from '../support/iterate.ts';
import type { ResultFiles } from './result-files.ts';

const RETRY_MS = 100;
const FILES_AT_ONCE = 8;
const MAX_FAILURES = 32; // after this many, the whole store is failing, so we stop trying

interface SweeperDeps {
  leases: Leases;
  retired: RetiredTable;
  files: ResultFiles;
}

/** Numbers of files. */
export interface Deletions {
  deleted: number;
  /** The store would not delete them. */
  refused: number;
  /** Another lease has their claim. */
  busy: number;
}

/** The only code that deletes a result's file. It takes only what the retired table says is due. */
export class FileDeleter {
  readonly #deps: SweeperDeps;

  constructor(deps: SweeperDeps) {
    this.#deps = deps;
  }

  /** Waits up to `waitMs` for a file whose job is being rendered. What is not deleted stays due. */
  async deleteDue(files: FileName[], waitMs = 0): Promise<Deletions> {
    const end = Date.now() + waitMs;
    const deletions = { deleted: 0, refused: 0, busy: 0 };
    for (let rest = files; rest.length > 0; await sleep(RETRY_MS)) {
      const { claimed, deleted, refused } = await this.#deleteUnclaimed(rest);
      rest = rest.filter(({ signature }) => !claimed.has(signature));
      Object.assign(deletions, {
        deleted: deletions.deleted + deleted,
        refused: deletions.refused + refused,
        busy: rest.length,
      });
      if (rest.length === 0 || Date.now() >= end) break;
    }
    return deletions;
  }

  /** For files of ours that no row names. */
  async discard(files: FileName[]): Promise<Deletions> {
    if (files.length > 0) await this.#deps.retired.addOrphans(files);
    return this.deleteDue(files);
  }

  /**
   * The race: a file is due, the same job is made again with the same bytes and so the same name, and then we
   * delete it. So we hold the claims, and ask again under them.
   */
  async #deleteUnclaimed(files: FileName[]): Promise<{ claimed: Set<string>; deleted: number; refused: number }> {
    const { leases, retired } = this.#deps;
    await leases.dropExpired();
    const lease = leases.open(null);
    try {
      const claimed = await lease.claim(files.map(({ signature }) => signature));
      const due = await retired.stillDue(files.filter(({ signature }) => claimed.has(signature)));
      const uids = due.filter(({ isLive }) => !isLive).map(({ uid }) => uid);
      const left = await this.#remove(uids);
      await retired.markDeleted(due.filter(({ uid }) => !left.has(uid)));
      return { claimed, deleted: uids.length - left.size, refused: left.size };
    } finally {
      await lease.release();
    }
  }

  /** Returns those that are still there. The store has logged why. */
  async #remove(uids: string[]): Promise<Set<string>> {
    const left = new Set<string>();
    await forEachAtOnce(uids, FILES_AT_ONCE, async (uid) => {
      if (left.size >= MAX_FAILURES) left.add(uid);
      else await this.#deps.files.remove(uid).catch(() => left.add(uid));
    });
    return left;
  }
}
