import { withoutQuery } from '../job/source.ts';
import type { MissingTable } from '../lookup/postgres/missing-table.ts';
import type { Sources } from '../sources/sources.ts';
import { forEachAtOnce } from '../support/iterate.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Purger } from './purge.ts';

const PERIODS = 10;
const CHECKS_AT_ONCE = 4;

interface Needs {
  missing: MissingTable;
  sources: Pick<Sources, 'places' | 'recheck'>;
  purger: Pick<Purger, 'purge'>;
  monitor: Pick<Monitor, 'faults' | 'log'>;
  /** The `revalidate` setting. */
  periodSeconds: number;
}

/**
 * Purges the results of a deleted source. During a deploy one node may lack a file that another has, so a node that
 * misses a source only says so in Postgres. Every node then looks for it each period, and any that finds it takes
 * the note back. The results go when a note has stood for ten periods.
 */
export class Deletions {
  readonly #needs: Needs;
  /** Those that were nearly due in our last round. Waiting one more lets the others look, even after an outage. */
  #nearlyDue = new Set<string>();

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  async noteMissing(source: string): Promise<void> {
    await (this.#needs.periodSeconds === 0 ? this.#purge(source) : this.#needs.missing.add(source));
  }

  /** To be called once a period. */
  async review(signal: AbortSignal): Promise<void> {
    const { sources, monitor, periodSeconds } = this.#needs;
    const wereNearlyDue = this.#nearlyDue;
    const reviewOne = async (source: string, periods: number): Promise<void> => {
      if (await sources.recheck(source, '')) await this.#needs.missing.remove(source);
      else if (periods >= PERIODS && wereNearlyDue.has(source)) await this.#purge(source);
      else if (periods >= PERIODS - 1) this.#nearlyDue.add(source);
    };

    this.#nearlyDue = new Set();
    for await (const page of this.#needs.missing.pages()) {
      await forEachAtOnce(page, CHECKS_AT_ONCE, async ({ source, seconds }) => {
        if (signal.aborted || !sources.places.of(source)) return;
        const details = { place: sources.places.nameOf(source), source: withoutQuery(source) };
        await monitor.faults.survive('revalidation', reviewOne(source, seconds / periodSeconds), details);
      });
    }
  }

  async #purge(source: string): Promise<void> {
    const purged = await this.#needs.purger.purge({ source });
    await this.#needs.missing.remove(source);
    this.#needs.monitor.log.info({ source: withoutQuery(source), purged }, 'A source was deleted');
  }
}
