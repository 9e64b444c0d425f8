import type { Fields } from '../db/entry-fields.ts';
import type { Job } from '../job/job.ts';

export type Tier = 'memcached' | 'memory' | 'postgres';

/** An entry as users see it. For a file that another program made, only the uid is known. */
export interface PublicEntry {
  signature: string;
  uid: string;
  contentType: string | null;
  /** In bytes. */
  size: number | null;
  width: number | null;
  /** Of one frame. */
  height: number | null;
}

/** What the index holds for a signature, in both tiers. */
export interface Entry extends Fields {
  signature: string;
  uid: string;
  /** When its use was last recorded; see usage.ts. */
  usedAt: Date;
  /** The tier that a lookup found it in. */
  tier?: Tier;
}

/** An entry with the columns that only Postgres keeps. `job` is null for another program's file. */
export interface EntryRow extends Entry {
  job: Job | null;
  imported: boolean;
  createdAt: Date;
}

export interface Totals {
  entries: number;
  bytes: number;
}

export function publicEntry({ signature, uid, contentType, size, width, height }: PublicEntry): PublicEntry {
  return { signature, uid, contentType, size, width, height };
}

/** As `list` and `inspect` print it. */
export function publicRow({
  sourceVersion: _version,
  tier: _tier,
  ...row
}: EntryRow): Omit<EntryRow, 'sourceVersion' | 'tier'> {
  return row;
}
