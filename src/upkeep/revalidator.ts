import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Config } from '../config.ts';
import { Refusal } from '../errors.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Backfill } from '../make/backfill.ts';
import type { Backlog } from '../make/backlog.ts';
import type { Locator } from '../make/locator.ts';
import type { Sources } from '../sources/sources.ts';
import { ageOf, isSameContent } from '../sources/version.ts';
import { Lanes } from '../support/lanes.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Shutdown } from '../support/shutdown.ts';
import { repeat } from '../support/time.ts';
import type { Deletions } from './deletions.ts';
import type { Superseder } from './superseder.ts';

const MAX_SOURCES = 50_000;
const MAX_PENDING = 1000;
const CHECKS_AT_ONCE = 4;
const CONFIRM_DELETION_MS = 500;
const REVIEW_MS = { least: 100, most: 3_600_000 };

interface Needs {
  locator: Locator;
  sources: Pick<Sources, 'places' | 'recheck'>;
  superseder: Superseder;
  /** Of in-place results. */
  backlog: Backlog;
  backfill: Backfill;
  deletions: Deletions;
  monitor: Pick<Monitor, 'faults'>;
  shutdown: Shutdown;
  config: Pick<Config, 'revalidate'>;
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

  constructor(needs: Needs) {
    this.#needs = needs;
    this.#periodMs = needs.config.revalidate * 1000;
    this.#resting = new LRUCache({ max: MAX_SOURCES, ttl: Math.ceil(Math.max(1000, this.#periodMs)) });
  }

  start(): void {
    const { locator, backlog, superseder, deletions, monitor, shutdown } = this.#needs;
    locator.on('use', (source, entry) => this.#onUse(source, entry));
    // The result of a local file's earlier content has another signature, and would never be used or checked again.
    backlog.on('made', ({ source, sourceVersion }) => {
      if (source && sourceVersion)
        void monitor.faults.survive('upkeep', superseder.supersede(source, sourceVersion), { place: 'backlog' });
    });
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
      .of(this.#needs.sources.places.nameOf(source))
      .run(() => this.#check(source, latest, used, sourceSize === null))
      .catch((error: unknown) => this.#keep(source, error))
      .finally(() => this.#checks.delete(source));
    this.#checks.set(source, check);
  }

  async #check(source: string, latest: string, used: string, lacksFacts: boolean): Promise<void> {
    const { sources, superseder, deletions, backfill, monitor, shutdown } = this.#needs;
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
    if (!isSameContent(current, used) || !isSameContent(current, latest)) await superseder.supersede(source, current);
    this.#latestVersions.set(source, current);
    if (lacksFacts && isSameContent(current, used)) await backfill(source);
  }

  async #keep(source: string, error: unknown): Promise<void> {
    const {
      sources,
      superseder,
      monitor: { faults },
      shutdown,
    } = this.#needs;
    if (shutdown.signal.aborted) return;
    this.#resting.set(source, true);
    faults.report('revalidation', error, { place: sources.places.nameOf(source), source: withoutQuery(source) });
    if (error instanceof Refusal)
      await faults.survive('upkeep', superseder.withdrawInPlace(source), { place: 'refusal' });
  }
}
