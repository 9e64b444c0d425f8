import type { Privacy } from '../job/privacy.ts';
import type { HashedJob } from '../job/signature.ts';
import { faultInPath, isUrl } from '../job/source.ts';
import type { EntryRow } from '../lookup/entry.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { PurgedTable } from '../lookup/postgres/purged-table.ts';
import type { TwoTierIndex } from '../lookup/two-tier-index.ts';
import type { Sources } from '../sources/sources.ts';
import type { Storage, StoredFile } from '../storage/storage.ts';

interface Needs {
  index: Pick<TwoTierIndex, 'read'>;
  entries: Pick<EntryTable, 'row' | 'rowByUid'>;
  purged: Pick<PurgedTable, 'wasPurgedSince'>;
  sources: Pick<Sources, 'places' | 'find'>;
  store: Storage;
  privacy: Privacy;
}

/** Finds files that other programs made. */
export class ForeignFiles {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /** Such a file is in the store. One that was imported may also lie among the sources. */
  async ofRow({ uid, imported }: Pick<EntryRow, 'uid' | 'imported'>): Promise<StoredFile | undefined> {
    const { sources, store } = this.#needs;
    const amongSources = imported && sources.places.of(uid) ? await sources.find(uid) : undefined;
    if (amongSources) return amongSources;
    const info = await store.stat(uid);
    return info && { storage: store, key: uid, info };
  }

  /** Undefined unless an entry names it. */
  async byUid(uid: string): Promise<StoredFile | undefined> {
    const row =
      faultInPath(uid) || this.#needs.privacy.covers(uid) ? undefined : await this.#needs.entries.rowByUid(uid);
    return row && this.ofRow(row);
  }

  /** What was imported for this job, if we have nothing of our own and its source is as it was at the import. */
  async importedFor({ job, signature }: HashedJob, importedAs: string): Promise<StoredFile | undefined> {
    const { index, entries, purged, sources } = this.#needs;
    if (isUrl(job.source) || (await index.read(signature))) return undefined;
    const row = await entries.row(importedAs);
    if (!row?.imported) return undefined;

    const original = await sources.find(job.source);
    const isAsImported = original && original.info.changedAt <= row.createdAt;
    if (!isAsImported || (await purged.wasPurgedSince(job.source, row.createdAt))) return undefined;
    return this.ofRow(row);
  }
}
