import { originOf } from '../job/source.ts';
import { MissingTable } from '../lookup/postgres/missing-table.ts';
import { withoutQuery } from '../storage/sources.ts';
import { forEachAtOnce } from '../support/iterate.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { purge } from './purge.ts';

const PERIODS = 10;
const CHECKS_AT_ONCE = 4;

/**
 * Purges the results of a deleted source. During a deploy one node may lack a file that another has, so a node that
 * misses a source only says so in Postgres. Every node then looks for it each period, and any that finds it takes
 * the note back. The results go when a note has stood for ten periods.
 */
export class Deletions {
  readonly #engine: Engine;
  readonly #table: MissingTable;
  /** Those that were nearly due in our last round. Waiting one more lets the others look, even after an outage. */
  #nearlyDue = new Set<string>();

  constructor(engine: Engine) {
    this.#engine = engine;
    this.#table = new MissingTable(engine.lookup.db);
  }

  async noteMissing(source: string): Promise<void> {
    await (this.#engine.config.revalidate === 0 ? this.#purge(source) : this.#table.add(source));
  }

  /** To be called once a period. */
  async review(signal: AbortSignal): Promise<void> {
    const { sources, faults, config } = this.#engine;
    const wereNearlyDue = this.#nearlyDue;
    const reviewOne = async (source: string, periods: number): Promise<void> => {
      if (await sources.recheck(source, '')) await this.#table.remove(source);
      else if (periods >= PERIODS && wereNearlyDue.has(source)) await this.#purge(source);
      else if (periods >= PERIODS - 1) this.#nearlyDue.add(source);
    };

    this.#nearlyDue = new Set();
    for await (const page of this.#table.pages()) {
      await forEachAtOnce(page, CHECKS_AT_ONCE, async ({ source, seconds }) => {
        if (signal.aborted || !sources.canReach(source)) return;
        const details = { place: originOf(source), source: withoutQuery(source) };
        await faults.survive('revalidation', reviewOne(source, seconds / config.revalidate), details);
      });
    }
  }

  async #purge(source: string): Promise<void> {
    const purged = await purge(this.#engine, { source });
    await this.#table.remove(source);
    this.#engine.log.info({ source: withoutQuery(source), purged }, 'A source was deleted');
  }
}
