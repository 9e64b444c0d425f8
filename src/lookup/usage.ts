import { inPages } from '../support/iterate.ts';
import type { EntryTable } from './postgres/entry-table.ts';

const MAX_NOTED = 200_000;
const ROWS_PER_FLUSH = 2000;

/** Remembers which entries were used, so that a hit costs no write. */
export class Usage {
  readonly #table: EntryTable;
  readonly #noted = new Set<string>();

  constructor(table: EntryTable) {
    this.#table = table;
  }

  note(signature: string): void {
    if (this.#noted.size < MAX_NOTED) this.#noted.add(signature);
  }

  /** Writes the oldest notes. The rest wait their turn, which bounds the load on Postgres whatever the traffic. */
  async flush(limit = ROWS_PER_FLUSH): Promise<void> {
    for await (const signatures of inPages([...this.#noted].slice(0, limit))) {
      await this.#table.markUsed(signatures);
      for (const signature of signatures) this.#noted.delete(signature);
    }
  }
}
