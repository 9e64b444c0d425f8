import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { originOf } from '../job/source.ts';
import type { IndexEntry } from '../lookup/entry.ts';
import type { Row } from '../lookup/postgres/entry-table.ts';
import { ageOf, isSameContent } from '../storage/source-version.ts';
import { withoutQuery } from '../storage/sources.ts';
import { Lanes } from '../support/lanes.ts';
import { repeat } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { Deletions } from './deletions.ts';

const MAX_SOURCES = 50_000;
const MAX_PENDING = 1000;
const CHECKS_AT_ONCE = 4;
const MAX_REMADE = 32; // the rest of a source's results are made when they are asked for
const CONFIRM_DELETION_MS = 500;
const REVIEW_MS = { least: 100, most: 3_600_000 };
const PURGED = new Error('It was purged while it waited');

/** Notices, in the background, that the source of an entry in use has changed or gone. */
export class Revalidator {
  readonly #engine: Engine;
  readonly #periodMs: number;
  readonly #latestVersions = new LRUCache<string, string>({ max: MAX_SOURCES });
  /** Sources that were missing or unreachable, and are not looked at again for a period. */
  readonly #resting: LRUCache<string, true>;
  readonly #deletions: Deletions;
  readonly #stopReviewing: (() => Promise<void>) | undefined;
  readonly #checks = new Map<string, Promise<void>>();
  readonly #lanes = new Lanes(CHECKS_AT_ONCE);
  readonly #stopping = new AbortController();
  #remaking = 0;

  constructor(engine: Engine) {
    this.#engine = engine;
    this.#periodMs = engine.config.revalidate * 1000;
    this.#resting = new LRUCache({ max: MAX_SOURCES, ttl: Math.ceil(Math.max(1000, this.#periodMs)) });
    this.#deletions = new Deletions(engine);
    setMaxListeners(0, this.#stopping.signal);
    const review = (): Promise<void> => engine.faults.survive('upkeep', this.#deletions.review(this.#stopping.signal));
    const reviewMs = Math.min(REVIEW_MS.most, Math.max(REVIEW_MS.least, this.#periodMs));
    this.#stopReviewing = this.#periodMs > 0 ? repeat(reviewMs, review) : undefined;
  }

  /** Checks the source if the entry is over a period old, unless we have seen the same content since. */
  note(source: string, { sourceVersion: used }: IndexEntry): void {
    if (used === null || ageOf(used) < this.#periodMs) return;
    const latest = this.#latestVersions.get(source) ?? used;
    if (isSameContent(latest, used) && ageOf(latest) < this.#periodMs) return;
    if (this.#checks.has(source) || this.#checks.size >= MAX_PENDING || this.#resting.has(source)) return;

    const check = this.#lanes
      .of(originOf(source))
      .run(() => this.#check(source, latest, used), this.#stopping.signal)
      .catch((error: unknown) => this.#keep(source, error))
      .finally(() => this.#checks.delete(source));
    this.#checks.set(source, check);
  }

  async settled(): Promise<void> {
    await Promise.all(this.#checks.values());
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await Promise.all([this.settled(), this.#stopReviewing?.()]);
  }

  async #check(source: string, latest: string, used: string): Promise<void> {
    const { sources, faults } = this.#engine;
    // A file that is being replaced can be gone for a moment.
    const current =
      (await sources.recheck(source, latest)) ??
      (await sleep(CONFIRM_DELETION_MS).then(() => sources.recheck(source, latest)));
    faults.clear('revalidation', originOf(source));

    if (current === undefined) {
      await this.#deletions.noteMissing(source);
      if (this.#periodMs > 0) this.#resting.set(source, true);
      this.#latestVersions.delete(source);
      return;
    }
    if (!isSameContent(current, used) || !isSameContent(current, latest)) await this.#supersede(source, current);
    this.#latestVersions.set(source, current);
  }

  /**
   * The old files stay for the grace period, since cached pages still point at them. A result that is under a period
   * old is left for now: two nodes with different copies would otherwise replace each other's on every request.
   */
  async #supersede(source: string, current: string): Promise<void> {
    const { lookup, config, log } = this.#engine;
    const replaced: Row[] = [];
    for await (const page of lookup.entries.pages({ source })) {
      const stale = page.filter(
        ({ sourceVersion: used }) => !used || (!isSameContent(current, used) && ageOf(used) >= this.#periodMs),
      );
      await lookup.retire(stale, { keepJob: true, keepFileSeconds: config.grace });
      replaced.push(...stale.slice(0, MAX_REMADE - replaced.length));
    }
    if (replaced.length > 0) log.info({ source: withoutQuery(source) }, 'A source has changed');
    for (const row of replaced) this.#remake(row);
  }

  #remake({ job, uid }: Row): void {
    if (!job || this.#remaking >= MAX_PENDING) return;
    const { background, lookup, faults } = this.#engine;
    const unlessPurged = async (): Promise<void> => {
      if (!(await lookup.retired.find(uid))?.job) throw PURGED;
    };
    this.#remaking += 1;
    void background
      .make(job, this.#stopping.signal, unlessPurged)
      .catch((error: unknown) => {
        if (error === PURGED || this.#stopping.signal.aborted) return;
        faults.report('remaking', error, { source: withoutQuery(job.source) });
      })
      .finally(() => (this.#remaking -= 1));
  }

  #keep(source: string, error: unknown): void {
    if (this.#stopping.signal.aborted) return;
    this.#resting.set(source, true);
    this.#engine.faults.report('revalidation', error, { place: originOf(source), source: withoutQuery(source) });
  }
}
