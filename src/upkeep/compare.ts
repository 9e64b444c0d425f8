import { isDeepStrictEqual } from 'node:util';
import { type Entry, publicEntry } from '../lookup/entry.ts';
import type { Holding } from '../lookup/memcached/shard.ts';
import type { Row } from '../lookup/postgres/entry-table.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { findForeignFile } from '../thumbnails/foreign-files.ts';

export const DISAGREEMENTS = {
  memcached_differs: 'Memcached holds another entry than Postgres',
  memcached_without_row: 'Memcached holds an entry that Postgres lacks',
  memcached_junk: 'Memcached holds a value that is not ours',
  file_missing: 'the file is missing from the store',
  file_damaged: 'the file does not match its name',
  foreign_file_missing: "another program's file is missing from the store",
  orphan_file: 'no row accounts for this file',
} as const;

export type Disagreement = keyof typeof DISAGREEMENTS;
export type FileState = 'intact' | 'present' | 'missing' | 'damaged';

/** An empty cache agrees with anything. */
export function cacheDisagreement(holding: Holding | undefined, row: Entry | undefined): Disagreement | undefined {
  if (holding === 'junk') return 'memcached_junk';
  if (typeof holding !== 'object') return undefined;
  if (!row) return 'memcached_without_row';
  return isDeepStrictEqual(publicEntry(holding), publicEntry(row)) ? undefined : 'memcached_differs';
}

/** Only our own files can be checked for damage; another program's is merely present. */
export async function fileState(engine: Engine, row: Row): Promise<FileState> {
  if (!row.job) return (await findForeignFile(engine, row)) ? 'present' : 'missing';
  const bytes = await engine.store.read(row.uid);
  return typeof bytes === 'string' ? bytes : 'intact';
}

export function fileDisagreement(state: FileState, row: Row): Disagreement | undefined {
  if (state === 'missing') return row.job ? 'file_missing' : 'foreign_file_missing';
  return state === 'damaged' ? 'file_damaged' : undefined;
}
