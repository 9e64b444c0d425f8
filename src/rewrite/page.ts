import { withDeadline } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { conversion } from './convert.ts';
import type { Converter } from './converter.ts';
import type { Document } from './document.ts';
import type { Answers, Edit } from './edit.ts';
import type { RewriteSettings } from './options.ts';
import { Scanner, type Tag } from './scanner.ts';
import { upgrades } from './upgrade.ts';

const NO_ANSWERS: Answers = new Map();

export interface Rules {
  engine: Engine;
  settings: RewriteSettings;
  converter: Converter;
}

/** Rewrites one page, piece by piece. Each piece costs at most one lookup, and never a render. */
export class Page {
  readonly #rules: Rules;
  readonly #document: Document;
  readonly #scanner = new Scanner();
  #bytesRead = 0;
  #hasLookupFailed = false;

  constructor(rules: Rules, document: Document) {
    this.#rules = rules;
    this.#document = document;
  }

  /** A tag that the piece leaves unfinished is held back until the next. */
  async rewrite(piece: Buffer, isLast: boolean): Promise<Buffer> {
    this.#bytesRead += piece.length;
    if (this.#bytesRead > this.#rules.engine.config.limits.htmlBytes) {
      return Buffer.concat([Buffer.from(this.#scanner.read('', true).text, 'latin1'), piece]);
    }

    const { start, text, tags } = this.#scanner.read(piece.toString('latin1'), isLast);
    const edits = tags.flatMap((tag) => this.#editsOf(tag));
    const answers = await this.#lookUp(edits);

    let output = '';
    let position = 0;
    for (const edit of edits) {
      const replacement = edit.text(answers);
      if (replacement === undefined) continue;
      output += text.slice(position, edit.start - start) + replacement;
      position = edit.end - start;
    }
    return Buffer.from(output + text.slice(position), 'latin1');
  }

  #editsOf(tag: Tag): Edit[] {
    const { engine, settings, converter } = this.#rules;
    this.#document.observe(tag);
    const edits = upgrades(engine, this.#document, tag).sort((a, b) => a.start - b.start);
    return edits.length > 0 ? edits : conversion({ converter, settings, urls: engine.urls }, this.#document, tag);
  }

  /** Job URLs always work, so a page never waits long for better ones, and never waits twice in vain. */
  async #lookUp(edits: Edit[]): Promise<Answers> {
    const { thumbnails, config, faults } = this.#rules.engine;
    const jobs = edits.flatMap((edit) => edit.jobs);
    if (jobs.length === 0 || this.#hasLookupFailed) return NO_ANSWERS;
    const late = (): Error => new Error('The lookup took longer than limits.pageMs');
    const answers = await faults.survive(
      'pages',
      withDeadline(thumbnails.locate(jobs, 'likely'), config.limits.pageMs, late),
    );
    this.#hasLookupFailed = !answers;
    return answers ?? NO_ANSWERS;
  }
}
