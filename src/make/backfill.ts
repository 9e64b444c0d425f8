import type { SourceFacts } from '../job/source.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import { contentIn } from '../sources/version.ts';

const MAX_NOTED = 1000;

interface Needs {
  entries: Pick<EntryTable, 'addFacts'>;
  writer: Pick<IndexWriter, 'reload'>;
}

/** Entries from before 005-source-facts know nothing of their source. They learn it when that source is next read. */
export class Backfill {
  readonly #needs: Needs;
  readonly #noted = new Map<string, { source: string; content: string } & SourceFacts>();

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  note(source: string, version: string, facts: SourceFacts): void {
    if (this.#noted.size < MAX_NOTED) this.#noted.set(source, { source, content: contentIn(version), ...facts });
  }

  /** For the timer, so that no render waits for it. */
  async flush(): Promise<void> {
    const sources = [...this.#noted.values()];
    this.#noted.clear();
    const signatures = sources.length > 0 ? await this.#needs.entries.addFacts(sources) : [];
    if (signatures.length > 0) await this.#needs.writer.reload(signatures);
  }
}
