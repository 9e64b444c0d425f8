import { ThumbwellError } from '../errors.ts';
import type { Selector } from '../job/selector.ts';
import { inEverySpelling } from '../job/selector.ts';
import { parseUid } from '../job/uid.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { Invalidations } from '../lookup/invalidations.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { PurgedTable } from '../lookup/postgres/purged-table.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import type { Failures } from '../make/failures.ts';
import type { Sweeper } from '../results/sweeper.ts';

/** A new render of the same job holds the claim that we need to delete the old file. We wait this long for it. */
const PATIENCE_MS = 10_000;
/** Stands in the log for the imports of a source, whose signatures nobody knows. It is the signature of no entry. */
const ANY_IMPORT = '#imports';

interface Needs {
  leases: Pick<Leases, 'revoke'>;
  purged: Pick<PurgedTable, 'note'>;
  entries: Pick<EntryTable, 'pages'>;
  retired: Pick<RetiredTable, 'pages' | 'purge'>;
  invalidations: Pick<Invalidations, 'append' | 'replay'>;
  writer: Pick<IndexWriter, 'retire'>;
  sweeper: Pick<Sweeper, 'sweep'>;
  failures: Pick<Failures, 'clear'>;
}

export class Purger {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /** Removes rows, keys and files, and gives the number of entries. */
  async purge(selector: Selector): Promise<number> {
    const tally = { purged: 0, undeleted: 0 };
    for (const spelling of inEverySpelling(selector)) {
      // A render that began during the purge may have read a master just before it went. A second pass catches that.
      const { tookMaster } = await this.#purge(spelling, tally);
      if (tookMaster) await this.#purge(spelling, tally);
    }
    this.#needs.failures.clear();
    if (tally.undeleted === 0) return tally.purged;
    const message = `${tally.purged} entries were purged, but ${tally.undeleted} files could not be deleted yet; that is tried again every minute`;
    throw new ThumbwellError('storage_failed', message);
  }

  /** How many entries a purge would take. */
  async count(selector: Selector): Promise<number> {
    let count = 0;
    for (const spelling of inEverySpelling(selector))
      for await (const page of this.#needs.entries.pages(spelling)) count += page.length;
    return count;
  }

  /**
   * A result is first claimed, then an entry, and then retired. We go through them in that same order, so one that
   * moves on while we work is caught at the next step.
   */
  async #purge(selector: Selector, tally: { purged: number; undeleted: number }): Promise<{ tookMaster: boolean }> {
    const { leases, purged, entries, retired, writer, sweeper } = this.#needs;
    let tookMaster = false;
    await leases.revoke(selector);
    if (await purged.note(selector)) await this.#forgetImports();
    for await (const page of entries.pages(selector)) {
      const gone = await writer.retire(page, { keepJob: false, keepFileSeconds: 0 });
      const ours = gone.filter(({ uid }) => parseUid(uid));
      tookMaster ||= page.some(({ job }) => job?.master);
      tally.purged += gone.length;
      tally.undeleted += await sweeper.sweep(ours, PATIENCE_MS);
    }
    for await (const page of retired.pages(selector)) {
      await retired.purge(page);
      tally.undeleted += await sweeper.sweep(page, PATIENCE_MS);
    }
    return { tookMaster };
  }

  async #forgetImports(): Promise<void> {
    await this.#needs.invalidations.append([ANY_IMPORT]);
    await this.#needs.invalidations.replay();
  }
}
