import { setImmediate } from 'node:timers/promises';
import type { Limits } from '../config.ts';
import type { Locator } from '../make/locator.ts';
import { lookupTooSlow } from '../make/locator.ts';
import type { Faults } from '../support/faults.ts';
import { withDeadline } from '../support/time.ts';
import type { Document } from './document.ts';
import type { Edit, Entries } from './edit.ts';
import { Scanner, type Stretch, type Tag } from './scanner.ts';
import { preloadsIn } from './upgrade.ts';

const NO_ENTRIES: Entries = new Map();
const SCAN_BYTES = 2 ** 16;
/** How long a page may keep the event loop before it lets other requests in. */
const SLICE_MS = 10;

interface Needs {
  upgrades(document: Document, tag: Tag): Edit[];
  conversions(document: Document, tag: Tag): Edit[];
  locator: Pick<Locator, 'locate'>;
  faults: Faults;
  limits: Pick<Limits, 'htmlBytes' | 'pageImages' | 'pageMs'>;
}

/** Rewrites one page, piece by piece. Each piece costs at most one lookup, and never a render. */
export class Page {
  readonly #needs: Needs;
  readonly #document: Document;
  readonly #scanner = new Scanner();
  #bytesRead = 0;
  #converted = 0;
  #hasLookupFailed = false;
  #sliceEnd = 0;

  constructor(needs: Needs, document: Document) {
    this.#needs = needs;
    this.#document = document;
  }

  /** A tag that the piece leaves unfinished is held back until the next. */
  async rewrite(piece: Buffer, isLast: boolean): Promise<Buffer> {
    this.#bytesRead += piece.length;
    if (this.#bytesRead > this.#needs.limits.htmlBytes) {
      return Buffer.concat([Buffer.from(this.#scanner.take(true).text, 'latin1'), piece]);
    }
    this.#sliceEnd = performance.now() + SLICE_MS;
    for (let at = 0; at < piece.length; at += SCAN_BYTES) {
      this.#scanner.read(piece.toString('latin1', at, at + SCAN_BYTES));
      if (this.#isSliceOver) await this.#pause();
    }
    const stretch = this.#scanner.take(isLast);
    const edits = await this.#editsOf(stretch.tags);
    return this.#apply(stretch, edits, await this.#lookUp(edits));
  }

  async #editsOf(tags: Tag[]): Promise<Edit[]> {
    const { upgrades, conversions, limits } = this.#needs;
    const edits: Edit[] = [];
    for (const tag of tags) {
      this.#document.observe(tag);
      this.#document.notePreloads(preloadsIn(tag));
      const upgraded = upgrades(this.#document, tag);
      const converted =
        upgraded.length === 0 && this.#converted < limits.pageImages ? conversions(this.#document, tag) : [];
      if (converted.length > 0) this.#converted += 1;
      edits.push(...upgraded, ...converted);
      if (this.#isSliceOver) await this.#pause();
    }
    return edits;
  }

  /** Job URLs always work. So a page waits only briefly for stored URLs, and not at all once a lookup has failed. */
  async #lookUp(edits: Edit[]): Promise<Entries> {
    const { locator, limits, faults } = this.#needs;
    const jobs = edits.flatMap((edit) => edit.jobs);
    if (jobs.length === 0 || this.#hasLookupFailed) return NO_ENTRIES;
    const entries = await faults.survive(
      'pages',
      withDeadline(locator.locate(jobs, 'likely'), limits.pageMs, lookupTooSlow),
    );
    this.#hasLookupFailed = !entries;
    this.#sliceEnd = performance.now() + SLICE_MS;
    return entries ?? NO_ENTRIES;
  }

  async #apply({ start, text }: Stretch, edits: Edit[], entries: Entries): Promise<Buffer> {
    let [output, position] = ['', 0];
    for (const edit of edits) {
      if (this.#isSliceOver) await this.#pause();
      const replacement = edit.text(entries);
      if (replacement === undefined) continue;
      output += text.slice(position, edit.start - start) + replacement;
      position = edit.end - start;
    }
    return Buffer.from(output + text.slice(position), 'latin1');
  }

  get #isSliceOver(): boolean {
    return performance.now() > this.#sliceEnd;
  }

  async #pause(): Promise<void> {
    await setImmediate();
    this.#sliceEnd = performance.now() + SLICE_MS;
  }
}
