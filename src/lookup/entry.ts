/** What the index holds for a signature. For a file that another program made, only the uid is known. */
export interface Entry {
  signature: string;
  uid: string;
  contentType: string | null;
  /** In bytes. */
  size: number | null;
  width: number | null;
  /** Of one frame. */
  height: number | null;
}

export interface IndexEntry extends Entry {
  /** Which state of the source was rendered; see storage/source-version.ts. */
  sourceVersion: string | null;
  /** When its use was last recorded; see usage.ts. */
  usedAt: Date;
}

export type Tier = 'memcached' | 'memory' | 'postgres';

export interface Found {
  entry: IndexEntry;
  tier: Tier;
}

/** Leaves out what is ours alone. */
export function publicEntry({ signature, uid, contentType, size, width, height }: Entry): Entry {
  return { signature, uid, contentType, size, width, height };
}
