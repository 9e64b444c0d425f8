import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Purger } from '../admin/purger.ts';
import type { Config } from '../config.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Purpose, TwoTierIndex } from '../lookup/two-tier-index.ts';
import type { Sources } from '../sources/sources.ts';
import { ageOf, isSameContent } from '../sources/version.ts';
import { forEachAtOnce } from '../support/iterate.ts';
import { KeyedSemaphore } from '../support/keyed-semaphore.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Shutdown } from '../support/shutdown.ts';
import { ignore, withDeadline } from '../support/time.ts';
import type { MissingTable } from './missing-table.ts';
import type { Replacer } from './replacer.ts';

const MAX_REMEMBERED = 50_000;
const MAX_PENDING = 1000;
const CHECKS_AT_ONCE = 4;
const QUERY_WAIT_MS = 2000;
const CONFIRM_DELETION_MS = 500;
const PERIODS_UNTIL_PURGE = 10;
const REVIEW_MS = { least: 100, most: 3_600_000 };

interface RevalidatorDeps {
  index: TwoTierIndex;
  sources: Sources;
  missing: MissingTable;
  replacer: Replacer;
  purger: Purger;
  monitor: Monitor;
  shutdown: Shutdown;
  config: Config;
}

/** Knows whether a source has changed or gone. Whoever uses an entry says so, and its source is checked once a period. */
export class Revalidator {
  readonly #deps: RevalidatorDeps;
  readonly #periodMs: number;
  /** By source, the version that this node saw last. */
  readonly #latest = new LRUCache<string, string>({ max: MAX_REMEMBERED });
  /** Sources that were missing or unreachable, and are not looked at again for a period. */
  readonly #resting: LRUCache<string, true>;
  readonly #queriesSeen = new LRUCache<string, true>({ max: MAX_REMEMBERED });
  readonly #checks = new Map<string, Promise<void>>();
  readonly #lanes = new KeyedSemaphore(CHECKS_AT_ONCE);
  /** Missing sources that were nearly due in our last review. Waiting one more lets the others look, even after an outage. */
  #nearlyDue = new Set<string>();
  #isStarted = false;

  constructor(deps: RevalidatorDeps) {
    this.#deps = deps;
    this.#periodMs = deps.config.revalidate * 1000;
    this.#resting = new LRUCache({ max: MAX_REMEMBERED, ttl: Math.ceil(Math.max(1000, this.#periodMs)) });
  }

  /** Until this is called, using an entry sets off no check. */
  start(): void {
    const { monitor, shutdown } = this.#deps;
    this.#isStarted = true;
    shutdown.add(() => this.settled());
    if (this.#periodMs === 0) return;
    const review = (): Promise<void> =>
      monitor.faults.reportAndContinue('upkeep', this.#reviewMissing(), { place: 'deletions' });
    shutdown.every(Math.min(REVIEW_MS.most, Math.max(REVIEW_MS.least, this.#periodMs)), review);
  }

  /** Resolves when the checks that are under way have ended. */
  async settled(): Promise<void> {
    await Promise.all(this.#checks.values());
  }

  /** Looks jobs up in one batch, and has the sources of what it finds checked when due. It waits for no source. */
  async locate(jobs: HashedJob[], purpose?: Purpose): Promise<Map<string, Entry>> {
    const signatures = jobs.map(({ signature }) => signature);
    const entries = await this.#deps.index.readMany(signatures, purpose);
    for (const entry of entries.values()) this.recheckIfDue(entry);
    return entries;
  }

  /** Checks the source in the background if the entry is over a period old, unless we have seen the same content since. */
  recheckIfDue(entry: Entry): void {
    const { source, sourceVersion: used } = entry;
    if (!this.#isStarted || !source || !used || ageOf(used) < this.#periodMs || this.#resting.has(source)) return;
    const latest = this.#latest.get(source) ?? used;
    if (isSameContent(latest, used) && ageOf(latest) < this.#periodMs) return;
    void this.#once(`source ${source}`, source, async () => {
      const isUnchanged = await this.#check(source, used, this.#periodMs);
      if (isUnchanged && entry.sourceSize === null) await this.#deps.replacer.addFacts(source);
    });
  }

  /** An in-place job names its content, so the results of a file's earlier content would never be used or checked again. */
  noteMade({ source, sourceVersion }: Entry): void {
    if (!source || !sourceVersion) return;
    const replace = (): Promise<void> => this.#deps.replacer.replaceLater(source, sourceVersion, this.#periodMs);
    void this.#once(`made ${sourceVersion} ${source}`, source, replace);
  }

  hasSeenQuery(signature: string, query: string): boolean {
    return query === '' || this.#queriesSeen.get(`${signature}?${query}`) === true;
  }

  /**
   * Sites change an image's query, such as `?v=2`, when they replace its file. So each query that is new to this process
   * has the source checked at once. True if the entry is known to be stale. Never fails.
   */
  async isStaleAt(query: string, { signature, source, sourceVersion: used }: Entry): Promise<boolean> {
    if (query === '' || !source || !used) return false;
    const key = `${signature}?${query}`;
    if (!this.hasSeenQuery(signature, query)) {
      const check = this.#once(key, source, () =>
        this.#check(source, used, 0).finally(() => this.#queriesSeen.set(key, true)),
      );
      await withDeadline(check, QUERY_WAIT_MS, () => new Error('still checking')).catch(ignore);
    }
    return !isSameContent(this.#latest.get(source) ?? used, used);
  }

  /** Reads the source now. If it has changed, its results are made again before this resolves. Gives their number. */
  async refresh(source: string): Promise<number> {
    const { version, replaced } = await this.#deps.replacer.replaceNow(source);
    this.#latest.set(source, version);
    this.#resting.delete(source);
    await this.#deps.missing.remove(source);
    return replaced;
  }

  /** Runs a check in its place's lane, unless it is under way or too many are. Never fails: the results are then kept. */
  async #once(key: string, source: string, check: () => Promise<unknown>): Promise<void> {
    const { sources, monitor, shutdown } = this.#deps;
    if (this.#checks.has(key) || this.#checks.size >= MAX_PENDING) return this.#checks.get(key);
    const place = sources.locations.nameOf(source);
    const done = this.#lanes
      .of(place)
      .run(check, shutdown.signal)
      .then(ignore, (error: unknown) => {
        this.#resting.set(source, true);
        if (!shutdown.signal.aborted)
          monitor.faults.report('revalidation', error, { place, source: withoutQuery(source) });
      })
      .finally(() => this.#checks.delete(key));
    this.#checks.set(key, done);
    return done;
  }

  /** True if the source still holds what `used` was made from. Results under `minAgeMs` old are not replaced. */
  async #check(source: string, used: string, minAgeMs: number): Promise<boolean> {
    const { sources, replacer, missing, monitor } = this.#deps;
    const latest = this.#latest.get(source) ?? used;
    // A file that is being replaced can be gone for a moment.
    const current =
      (await sources.recheck(source, latest)) ??
      (await sleep(CONFIRM_DELETION_MS).then(() => sources.recheck(source, latest)));
    monitor.faults.clear('revalidation', sources.locations.nameOf(source));

    if (current === undefined) {
      await (this.#periodMs === 0 ? this.#purge(source) : missing.add(source));
      if (this.#periodMs > 0) this.#resting.set(source, true);
      this.#latest.delete(source);
      return false;
    }
    if (![used, latest].every((earlier) => isSameContent(current, earlier)))
      await replacer.replaceLater(source, current, minAgeMs);
    this.#latest.set(source, current);
    return isSameContent(current, used);
  }

  /**
   * During a deploy one node may lack a file that another has, so a node that misses a source only says so in Postgres.
   * Every node then looks for it each period, and any that finds it takes the note back.
   */
  async #reviewMissing(): Promise<void> {
    const { sources, missing, monitor, shutdown } = this.#deps;
    const wereNearlyDue = this.#nearlyDue;
    const reviewOne = async (source: string, periods: number): Promise<void> => {
      if (await sources.recheck(source, '')) await missing.remove(source);
      else if (periods >= PERIODS_UNTIL_PURGE && wereNearlyDue.has(source)) await this.#purge(source);
      else if (periods >= PERIODS_UNTIL_PURGE - 1) this.#nearlyDue.add(source);
    };

    this.#nearlyDue = new Set();
    for await (const page of missing.pages()) {
      await forEachAtOnce(page, CHECKS_AT_ONCE, async ({ source, seconds }) => {
        if (shutdown.signal.aborted || !sources.locations.of(source)) return;
        const details = { place: sources.locations.nameOf(source), source: withoutQuery(source) };
        await monitor.faults.reportAndContinue(
          'revalidation',
          reviewOne(source, (seconds * 1000) / this.#periodMs),
          details,
        );
      });
    }
  }

  async #purge(source: string): Promise<void> {
    const { purger, missing, monitor } = this.#deps;
    const purged = await purger.purge({ source });
    await missing.remove(source);
    monitor.log.info({ source: withoutQuery(source), purged }, 'A source was deleted');
  }
}
