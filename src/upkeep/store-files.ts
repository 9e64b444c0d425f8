import { parseUid } from '../job/uid.ts';
import type { FileName } from '../lookup/postgres/retired-table.ts';
import { isTemporary } from '../storage/folder.ts';
import { inPages } from '../support/iterate.ts';
import type { Engine } from '../thumbnails/engine.ts';

export interface Strays {
  /** Named like our results, but no row accounts for them. */
  orphans: FileName[];
  temporary: string[];
  /** Where to go on from. */
  lastKey: string;
}

/** Walks our folder in the store, a page at a time. Files that are not named as we name them are passed over. */
export async function* findStrays({ store, lookup }: Engine, after?: string): AsyncGenerator<Strays> {
  for await (const keys of inPages(store.storage.list(store.prefix, after))) {
    const files = keys.flatMap((uid) => {
      const own = parseUid(uid);
      return own ? [{ signature: own.signature, uid }] : [];
    });
    yield {
      orphans: await lookup.retired.orphansAmong(files),
      temporary: keys.filter(isTemporary),
      lastKey: keys.at(-1) ?? '',
    };
  }
}
