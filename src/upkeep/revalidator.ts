import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Config } from '../config.ts';
import { originOf, withoutQuery } from '../job/source.ts';
import type { Entry, EntryRow } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import type { Background } from '../make/background.ts';
import type { JobRenderer } from '../make/job-renderer.ts';
import type { Locator } from '../make/locator.ts';
import type { Sources } from '../sources/sources.ts';
import { ageOf, isSameContent } from '../sources/version.ts';
import { Lanes } from '../support/lanes.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Shutdown } from '../support/shutdown.ts';
import { repeat } from '../support/time.ts';
import type { Deletions } from './deletions.ts';

const MAX_SOURCES = 50_000;
const MAX_PENDING = 1000;
const CHECKS_AT_ONCE = 4;
const MAX_REMADE = 32; // the rest of a source's results are made when they are asked for
const CONFIRM_DELETION_MS = 500;
const REVIEW_MS = { least: 100, most: 3_600_000 };
const PURGED = new Error('It was purged while it waited');

interface Needs {
  locator: Locator;
  sources: Pick<Sources, 'recheck'>;
  entries: Pick<EntryTable, 'pages'>;
  retired: Pick<RetiredTable, 'jobOf'>;
  writer: Pick<IndexWriter, 'retire'>;
  background: Background;
  jobRenderer: Pick<JobRenderer, 'open'>;
  deletions: Deletions;
  monitor: Pick<Monitor, 'faults' | 'log'>;
  shutdown: Shutdown;
  config: Pick<Config, 'revalidate' | 'grace'>;
}

/** Notices, in the background, that the source of an entry in use has changed or gone. */
export class Revalidator {
  readonly #needs: Needs;
  readonly #periodMs: number;
  readonly #latestVersions = new LRUCache<string, string>({ max: MAX_SOURCES });
  /** Sources that were missing or unreachable, and are not looked at again for a period. */
  readonly #resting: LRUCache<string, true>;
  readonly #checks = new Map<string, Promise<void>>();
  readonly #lanes = new Lanes(CHECKS_AT_ONCE);
  #remaking = 0;

  constructor(needs: Needs) {
    this.#needs = needs;
    this.#periodMs = needs.config.revalidate * 1000;
    this.#resting = new LRUCache({ max: MAX_SOURCES, ttl: Math.ceil(Math.max(1000, this.#periodMs)) });
  }

  start(): void {
    const { locator, deletions, monitor, shutdown } = this.#needs;
    locator.on('use', (source, entry) => this.#onUse(source, entry));
    shutdown.add(() => this.settled());
    if (this.#periodMs === 0) return;
    const review = (): Promise<void> =>
      monitor.faults.survive('upkeep', deletions.review(shutdown.signal), { place: 'deletions' });
    shutdown.add(repeat(Math.min(REVIEW_MS.most, Math.max(REVIEW_MS.least, this.#periodMs)), review));
  }

  /** Resolves when the checks that are under way have ended. */
  async settled(): Promise<void> {
    await Promise.all(this.#checks.values());
  }

  /** Checks the source if the entry is over a period old, unless we have seen the same content since. */
  #onUse(source: string, { sourceVersion: used, sourceSize }: Entry): void {
    if (used === null || ageOf(used) < this.#periodMs) return;
    const latest = this.#latestVersions.get(source) ?? used;
    if (isSameContent(latest, used) && ageOf(latest) < this.#periodMs) return;
    if (this.#checks.has(source) || this.#checks.size >= MAX_PENDING || this.#resting.has(source)) return;

    const check = this.#lanes
      .of(originOf(source))
      .run(() => this.#check(source, latest, used, sourceSize === null), this.#needs.shutdown.signal)
      .catch((error: unknown) => this.#keep(source, error))
      .finally(() => this.#checks.delete(source));
    this.#checks.set(source, check);
  }

  async #check(source: string, latest: string, used: string, lacksFacts: boolean): Promise<void> {
    const { sources, deletions, jobRenderer, monitor } = this.#needs;
    // A file that is being replaced can be gone for a moment.
    const current =
      (await sources.recheck(source, latest)) ??
      (await sleep(CONFIRM_DELETION_MS).then(() => sources.recheck(source, latest)));
    monitor.faults.clear('revalidation', originOf(source));

    if (current === undefined) {
      await deletions.noteMissing(source);
      if (this.#periodMs > 0) this.#resting.set(source, true);
      this.#latestVersions.delete(source);
      return;
    }
    if (!isSameContent(current, used) || !isSameContent(current, latest)) await this.#supersede(source, current);
    this.#latestVersions.set(source, current);
    // Opening it is enough: see backfill.ts.
    if (lacksFacts && isSameContent(current, used)) (await jobRenderer.open(source)).close();
  }

  /**
   * The old files stay for the grace period, since cached pages still point at them. A result that is under a period
   * old is left for now: two nodes with different copies would otherwise replace each other's on every request.
   */
  async #supersede(source: string, current: string): Promise<void> {
    const { entries, writer, config, monitor } = this.#needs;
    const replaced: EntryRow[] = [];
    for await (const page of entries.pages({ source })) {
      const stale = page.filter(
        ({ sourceVersion: used }) => !used || (!isSameContent(current, used) && ageOf(used) >= this.#periodMs),
      );
      await writer.retire(stale, { keepJob: true, keepFileSeconds: config.grace });
      replaced.push(...stale.slice(0, MAX_REMADE - replaced.length));
    }
    if (replaced.length > 0) monitor.log.info({ source: withoutQuery(source) }, 'A source has changed');
    for (const row of replaced) this.#remake(row);
  }

  #remake({ job, signature, uid }: EntryRow): void {
    if (!job || this.#remaking >= MAX_PENDING) return;
    const { background, retired, monitor } = this.#needs;
    const unlessPurged = async (): Promise<void> => {
      if (!(await retired.jobOf(uid))) throw PURGED;
    };
    this.#remaking += 1;
    void background
      .get({ job, signature }, this.#needs.shutdown.signal, unlessPurged)
      .catch((error: unknown) => {
        if (error === PURGED || this.#needs.shutdown.signal.aborted) return;
        monitor.faults.report('remaking', error, { source: withoutQuery(job.source) });
      })
      .finally(() => (this.#remaking -= 1));
  }

  #keep(source: string, error: unknown): void {
    if (this.#needs.shutdown.signal.aborted) return;
    this.#resting.set(source, true);
    this.#needs.monitor.faults.report('revalidation', error, { place: originOf(source), source: withoutQuery(source) });
  }
}
