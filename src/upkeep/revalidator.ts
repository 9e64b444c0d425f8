import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Config } from '../config.ts';
import { Refusal } from '../errors.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry, EntryRow } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import type { Backfill } from '../make/backfill.ts';
import type { Background } from '../make/background.ts';
import type { Backlog } from '../make/backlog.ts';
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
  sources: Pick<Sources, 'places' | 'recheck'>;
  entries: Pick<EntryTable, 'pages'>;
  retired: Pick<RetiredTable, 'jobOf'>;
  writer: Pick<IndexWriter, 'retire'>;
  background: Background;
  /** Of in-place results. */
  backlog: Backlog;
  backfill: Backfill;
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
  /** By signature and query: the check that is under way, or `true` once it has ended. */
  readonly #checkedFor = new LRUCache<string, Promise<boolean> | true>({ max: MAX_SOURCES });
  readonly #checks = new Map<string, Promise<void>>();
  readonly #lanes = new Lanes(CHECKS_AT_ONCE);
  #remaking = 0;

  constructor(needs: Needs) {
    this.#needs = needs;
    this.#periodMs = needs.config.revalidate * 1000;
    this.#resting = new LRUCache({ max: MAX_SOURCES, ttl: Math.ceil(Math.max(1000, this.#periodMs)) });
  }

  start(): void {
    const { locator, backlog, deletions, monitor, shutdown } = this.#needs;
    locator.on('use', (source, entry) => this.#onUse(source, entry));
    // The result of a local file's earlier content has another signature, and would never be used or checked again.
    backlog.on('made', ({ source, sourceVersion }) => {
      if (source && sourceVersion)
        void monitor.faults.survive('upkeep', this.#supersede(source, sourceVersion), { place: 'backlog' });
    });
    shutdown.add(() => this.settled());
    if (this.#periodMs === 0) return;
    const review = (): Promise<void> =>
      monitor.faults.survive('upkeep', deletions.review(shutdown.signal), { place: 'deletions' });
    shutdown.add(repeat(Math.min(REVIEW_MS.most, Math.max(REVIEW_MS.least, this.#periodMs)), review));
  }

  /**
   * Sites change an image's query, such as `?v=2`, when they replace its file. So each query that is new to this
   * process has the source checked at once. True if the entry was stale, and has been retired. Never fails.
   */
  async checkOnce({ signature, source, sourceVersion: used }: Entry, query: string): Promise<boolean> {
    const key = `${signature}?${query}`;
    const known = this.#checkedFor.get(key);
    if (known === true || query === '' || !source || !used) return false;
    if (known) return known;
    const { sources, shutdown } = this.#needs;
    const retireIfStale = async (): Promise<boolean> => {
      const current = await sources.recheck(source, used);
      if (!current || isSameContent(current, used)) return false;
      await this.#supersede(source, current, 0);
      return true;
    };
    const check = this.#lanes
      .of(sources.places.nameOf(source))
      .run(retireIfStale, shutdown.signal)
      .catch((error: unknown) => this.#keep(source, error).then(() => false))
      .finally(() => this.#checkedFor.set(key, true));
    this.#checkedFor.set(key, check);
    return check;
  }

  wasChecked(signature: string, query: string): boolean {
    return query === '' || this.#checkedFor.get(`${signature}?${query}`) === true;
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
      .of(this.#needs.sources.places.nameOf(source))
      .run(() => this.#check(source, latest, used, sourceSize === null))
      .catch((error: unknown) => this.#keep(source, error))
      .finally(() => this.#checks.delete(source));
    this.#checks.set(source, check);
  }

  async #check(source: string, latest: string, used: string, lacksFacts: boolean): Promise<void> {
    const { sources, deletions, backfill, monitor, shutdown } = this.#needs;
    shutdown.signal.throwIfAborted();
    // A file that is being replaced can be gone for a moment.
    const current =
      (await sources.recheck(source, latest)) ??
      (await sleep(CONFIRM_DELETION_MS).then(() => sources.recheck(source, latest)));
    monitor.faults.clear('revalidation', sources.places.nameOf(source));

    if (current === undefined) {
      await deletions.noteMissing(source);
      if (this.#periodMs > 0) this.#resting.set(source, true);
      this.#latestVersions.delete(source);
      return;
    }
    if (!isSameContent(current, used) || !isSameContent(current, latest)) await this.#supersede(source, current);
    this.#latestVersions.set(source, current);
    if (lacksFacts && isSameContent(current, used)) await backfill(source);
  }

  /**
   * The old files stay for the grace period, since cached pages still point at them. A result that is under a period
   * old is left for now: two nodes with different copies would otherwise replace each other's on every request.
   */
  async #supersede(source: string, current: string, minAgeMs = this.#periodMs): Promise<void> {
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

  #remake({ job, signature, uid }: EntryRow): void {
    if (!job || job.inPlace || job.master || this.#remaking >= MAX_PENDING) return;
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

  /** A picture that its origin has put behind a login must no longer be served in its place. */
  async #keep(source: string, error: unknown): Promise<void> {
    const { sources, entries, writer, monitor, shutdown } = this.#needs;
    if (shutdown.signal.aborted) return;
    this.#resting.set(source, true);
    monitor.faults.report('revalidation', error, {
      place: sources.places.nameOf(source),
      source: withoutQuery(source),
    });
    const retireInPlace = async (): Promise<void> => {
      for await (const page of entries.pages({ source }))
        await writer.retire(
          page.filter(({ job }) => job?.inPlace),
          { keepJob: false, keepFileSeconds: 0 },
        );
    };
    if (error instanceof Refusal) await monitor.faults.survive('upkeep', retireInPlace(), { place: 'refusal' });
  }
}
