import type { IndexEntry, Tier } from '../lookup/entry.ts';

export interface Thumbnail {
  entry: IndexEntry;
  bytes: Buffer;
  /** The tier that knew it, or what became of it after it was rendered. */
  from: Tier | 'stored' | 'unrecorded';
}
