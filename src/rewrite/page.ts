import type { Limits } from '../config.ts';
import type { Locator } from '../make/locator.ts';
import type { Faults } from '../support/faults.ts';
import { withDeadline } from '../support/time.ts';
import type { Document } from './document.ts';
import type { Edit, Entries } from './edit.ts';
import { Scanner, type Tag } from './scanner.ts';

const NO_ENTRIES: Entries = new Map();

interface Needs {
  editsOf(document: Document, tag: Tag): Edit[];
  locator: Pick<Locator, 'locate'>;
  faults: Faults;
  limits: Pick<Limits, 'htmlBytes' | 'pageMs'>;
}

/** Rewrites one page, piece by piece. Each piece costs at most one lookup, and never a render. */
export class Page {
  readonly #needs: Needs;
  readonly #document: Document;
  readonly #scanner = new Scanner();
  #bytesRead = 0;
  #hasLookupFailed = false;

  constructor(needs: Needs, document: Document) {
    this.#needs = needs;
    this.#document = document;
  }

  /** A tag that the piece leaves unfinished is held back until the next. */
  async rewrite(piece: Buffer, isLast: boolean): Promise<Buffer> {
    this.#bytesRead += piece.length;
    if (this.#bytesRead > this.#needs.limits.htmlBytes) {
      return Buffer.concat([Buffer.from(this.#scanner.read('', true).text, 'latin1'), piece]);
    }

    const { start, text, tags } = this.#scanner.read(piece.toString('latin1'), isLast);
    const edits = tags.flatMap((tag) => this.#editsOf(tag));
    const entries = await this.#lookUp(edits);

    let output = '';
    let position = 0;
    for (const edit of edits) {
      const replacement = edit.text(entries);
      if (replacement === undefined) continue;
      output += text.slice(position, edit.start - start) + replacement;
      position = edit.end - start;
    }
    return Buffer.from(output + text.slice(position), 'latin1');
  }

  #editsOf(tag: Tag): Edit[] {
    this.#document.observe(tag);
    return this.#needs.editsOf(this.#document, tag);
  }

  /** Job URLs always work. So a page waits only briefly for stored URLs, and not at all once a lookup has failed. */
  async #lookUp(edits: Edit[]): Promise<Entries> {
    const { locator, limits, faults } = this.#needs;
    const jobs = edits.flatMap((edit) => edit.jobs);
    if (jobs.length === 0 || this.#hasLookupFailed) return NO_ENTRIES;
    const late = (): Error => new Error('The lookup took longer than limits.pageMs');
    const entries = await faults.survive('pages', withDeadline(locator.locate(jobs, 'likely'), limits.pageMs, late));
    this.#hasLookupFailed = !entries;
    return entries ?? NO_ENTRIES;
  }
}
