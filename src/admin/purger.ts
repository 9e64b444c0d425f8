import { ThumbwellError } from '../errors.ts';
import { type Kind, kindOf } from '../job/job.ts';
import { inEachUnicodeForm, type Selector } from '../job/selector.ts';
import type { EntryRow } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { Invalidations } from '../lookup/invalidations.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { PurgedTable } from '../lookup/postgres/purged-table.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import type { FileDeleter } from '../results/file-deleter.ts';

/** How long to wait for the claim on a file, which a new render of the same job may hold. */
const CLAIM_WAIT_MS = 10_000;
const SOURCES_PREVIEWED = 50;

interface PurgerDeps {
  leases: Leases;
  purged: PurgedTable;
  entries: EntryTable;
  retired: RetiredTable;
  invalidations: Invalidations;
  writer: IndexWriter;
  fileDeleter: FileDeleter;
  clearFailures(): Promise<void>;
}

export class Purger {
  readonly #deps: PurgerDeps;

  constructor(deps: PurgerDeps) {
    this.#deps = deps;
  }

  /**
   * Removes rows, keys and files, and returns the number of entries. The rows go first, so a store that is slow does
   * not delay the takedown. Each step finds its work in Postgres, so a purge that is run again finishes the first.
   */
  async purge(selector: Selector, kind?: Kind): Promise<number> {
    const { retired, fileDeleter, clearFailures } = this.#deps;
    let [purged, undeleted] = [0, 0];
    for (const form of inEachUnicodeForm(selector)) {
      const { count, hadMaster } = await this.#retireAll(form, kind);
      // A render that began during the purge may have read a master just before it went. A second pass catches that.
      purged += count + (hadMaster ? (await this.#retireAll(form)).count : 0);
    }
    await clearFailures();

    for (const form of inEachUnicodeForm(selector)) {
      for await (const page of retired.pagesToDelete(form)) {
        const { refused, busy } = await fileDeleter.deleteDue(page, CLAIM_WAIT_MS);
        undeleted += refused + busy;
      }
    }
    if (undeleted === 0) return purged;
    const message = `${purged} entries were purged, but ${undeleted} files could not be deleted yet. Purge again; a running node also tries every minute`;
    throw new ThumbwellError('storage_failed', message);
  }

  /** What a purge would remove, with its first sources. A foreign file is listed under its own name. */
  async preview(
    selector: Selector,
    kind?: Kind,
  ): Promise<{ entries: number; sources: { source: string; entries: number }[]; otherSources: number }> {
    const [counts, others] = [new Map<string, number>(), new Set<string>()];
    let entries = 0;
    for (const form of inEachUnicodeForm(selector)) {
      for await (const page of this.#pages(form, kind)) {
        entries += page.length;
        for (const name of page.map(({ source, uid }) => source ?? uid)) {
          if (counts.has(name) || counts.size < SOURCES_PREVIEWED) counts.set(name, (counts.get(name) ?? 0) + 1);
          else others.add(name);
        }
      }
    }
    return {
      entries,
      sources: [...counts].map(([source, count]) => ({ source, entries: count })),
      otherSources: others.size,
    };
  }

  /**
   * A result moves from a claim to an entry to a retired row. The purge visits the three in that order, so a result
   * that moves on meanwhile is caught at the next step.
   */
  async #retireAll(selector: Selector, kind?: Kind): Promise<{ count: number; hadMaster: boolean }> {
    const { leases, purged, invalidations, retired, writer } = this.#deps;
    let [count, hadMaster] = [0, false];
    await leases.revoke(selector);
    if (!kind && (await purged.record(selector))) await invalidations.broadcast('#imports');
    for await (const page of this.#pages(selector, kind)) {
      count += (await writer.retire(page, { keepJob: false, keepFileSeconds: 0 })).length;
      hadMaster ||= page.some(({ job }) => job?.master);
    }
    if (!kind) for await (const page of retired.pages(selector)) await retired.purge(page);
    return { count, hadMaster };
  }

  async *#pages(selector: Selector, kind?: Kind): AsyncGenerator<EntryRow[]> {
    for await (const page of this.#deps.entries.pages(selector))
      yield page.filter(({ job }) => !kind || kindOf(job) === kind);
  }
}
