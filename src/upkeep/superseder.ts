import type { Config } from '../config.ts';
import { withoutQuery } from '../job/source.ts';
import type { EntryRow } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import type { Background } from '../make/background.ts';
import { ageOf, isSameContent } from '../sources/version.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Shutdown } from '../support/shutdown.ts';

const MAX_REMADE = 32; // the rest of a source's results are made when they are asked for
const MAX_REMAKING = 1000;
const PURGED = new Error('It was purged while it waited');

interface Needs {
  entries: Pick<EntryTable, 'pages'>;
  retired: Pick<RetiredTable, 'jobOf'>;
  writer: Pick<IndexWriter, 'retire'>;
  background: Pick<Background, 'get'>;
  monitor: Pick<Monitor, 'faults' | 'log'>;
  shutdown: Pick<Shutdown, 'signal'>;
  config: Pick<Config, 'revalidate' | 'grace'>;
}

/** Replaces the results of a source that has changed. */
export class Superseder {
  readonly #needs: Needs;
  #remaking = 0;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /**
   * The old files stay for the grace period, since cached pages still point at them. A result that is under a period
   * old is left for now: two nodes with different copies would otherwise replace each other's on every request.
   */
  async supersede(source: string, current: string, minAgeMs = this.#needs.config.revalidate * 1000): Promise<void> {
    const { entries, writer, config, monitor } = this.#needs;
    const replaced: EntryRow[] = [];
    for await (const page of entries.pages({ source })) {
      const stale = page.filter(
        ({ sourceVersion: used }) => !used || (!isSameContent(current, used) && ageOf(used) >= minAgeMs),
      );
      await writer.retire(stale, { keepJob: true, keepFileSeconds: config.grace });
      replaced.push(...stale.slice(0, MAX_REMADE - replaced.length));
    }
    if (replaced.length > 0) monitor.log.info({ source: withoutQuery(source) }, 'A source has changed');
    for (const row of replaced) this.#remake(row);
  }

  /** For a picture that its origin has put behind a login. It must no longer be served at its own URL. */
  async withdrawInPlace(source: string): Promise<void> {
    const { entries, writer } = this.#needs;
    for await (const page of entries.pages({ source })) {
      const inPlace = page.filter(({ job }) => job?.inPlace);
      await writer.retire(inPlace, { keepJob: false, keepFileSeconds: 0 });
    }
  }

  /** In-place results and masters are left to the next request, which knows whether they are still wanted. */
  #remake({ job, signature, uid }: EntryRow): void {
    if (!job || job.inPlace || job.master || this.#remaking >= MAX_REMAKING) return;
    const { background, retired, monitor, shutdown } = this.#needs;
    const unlessPurged = async (): Promise<void> => {
      if (!(await retired.jobOf(uid))) throw PURGED;
    };
    this.#remaking += 1;
    void background
      .get({ job, signature }, shutdown.signal, unlessPurged)
      .catch((error: unknown) => {
        if (error === PURGED || shutdown.signal.aborted) return;
        monitor.faults.report('remaking', error, { source: withoutQuery(job.source) });
      })
      .finally(() => (this.#remaking -= 1));
  }
}
