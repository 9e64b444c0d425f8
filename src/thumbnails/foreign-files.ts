import type { Row } from '../lookup/postgres/entry-table.ts';
import type { FileInfo, Storage } from '../storage/storage.ts';
import type { Engine } from './engine.ts';

export interface StoredFile {
  storage: Storage;
  key: string;
  info: FileInfo;
}

/** Another program's file is in the store. One imported from Dragonfly may also lie among the originals. */
export async function findForeignFile(
  { store, sources }: Engine,
  { uid, imported }: Pick<Row, 'uid' | 'imported'>,
): Promise<StoredFile | undefined> {
  const places = imported && sources.isConfigured ? [sources.location, store.storage] : [store.storage];
  for (const storage of places) {
    const info = await storage.stat(uid);
    if (info) return { storage, key: uid, info };
  }
  return undefined;
}
