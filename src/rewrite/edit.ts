import { escapeUTF8 } from 'entities/escape';
import type { SignedJob } from '../job/signature.ts';
import type { Found } from '../lookup/entry.ts';
import type { Span } from './scanner.ts';

export type Answers = ReadonlyMap<string, Found>;

/** A change to the page that waits for the lookup of its `jobs`. */
export interface Edit extends Span {
  jobs: SignedJob[];
  /** What takes the span's place; undefined leaves it as it is. */
  text(answers: Answers): string | undefined;
}

/** Ready to stand between quotes of either kind. A path takes on `origin`; a CDN's URL has its own. */
export function inAttribute(url: string, origin = '', hash = ''): string {
  return escapeUTF8((url.startsWith('/') ? origin : '') + url + hash);
}
