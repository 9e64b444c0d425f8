import type { HashedJob } from '../job/signature.ts';
import type { Entry } from '../lookup/entry.ts';
import type { TextSpan } from './scanner.ts';

export type Entries = ReadonlyMap<string, Entry>;

/** A change to the page that waits for the lookup of its `jobs`. */
export interface Edit extends TextSpan {
  jobs: HashedJob[];
  /** The span's replacement; undefined leaves it as it is. */
  text(entries: Entries): string | undefined;
}
