import type { Entry, Tier } from '../lookup/entry.ts';

/** What a job gives: a thumbnail's bytes, with its entry. */
export interface Result {
  entry: Entry;
  bytes: Buffer;
  /** Lets the memory be used for another file. Optional; but after it, nothing may read `bytes`. */
  release?: () => void;
  /** The tier that knew it, or what became of it after it was rendered. */
  from: Tier | 'stored' | 'unrecorded';
}
