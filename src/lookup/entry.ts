import type { Job, Reason } from '../job/job.ts';
import type { SourceFacts } from '../job/source.ts';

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

type OrNull<T> = { [Key in keyof T]: T[Key] | null };

/** What the index holds for a signature, in both tiers. */
export interface Entry extends PublicEntry, OrNull<SourceFacts> {
  /** Null for another program's file. */
  source: string | null;
  /** Which state of the source was rendered; see sources/version.ts. */
  sourceVersion: string | null;
  /** For an in-place job whose source is better served as it is. Its file is then empty. */
  declined: Reason | null;
  /** Of a placeholder only. */
  dataUrl: string | null;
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

/** Undefined if the entry does not have them. */
export function factsIn({ sourceSize, sourceWidth, sourceHeight, sourceFrames }: Entry): SourceFacts | undefined {
  if (!sourceSize || !sourceWidth || !sourceHeight || !sourceFrames) return undefined;
  return { sourceSize, sourceWidth, sourceHeight, sourceFrames };
}

/** Whether the source itself would serve a browser better. False if the entry is too old to know. */
export function isWorseThanSource(entry: Entry): boolean {
  return (entry.size ?? 0) > (entry.sourceSize ?? Number.POSITIVE_INFINITY) || hasLostAnimation(entry);
}

export function hasLostAnimation({ source, sourceFrames, contentType }: Entry): boolean {
  const canMove = (contentType === 'image/webp' || contentType === 'image/gif') && !/\.avif$/i.test(source ?? '');
  return (sourceFrames ?? 1) > 1 && !canMove;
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
