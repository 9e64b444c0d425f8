import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { explain } from '../errors.ts';
import type { IndexEntry } from '../lookup/entry.ts';
import type { Row } from '../lookup/postgres/entry-table.ts';
import { ageOf, isSameContent } from '../storage/source-version.ts';
import { withoutQuery } from '../storage/sources.ts';
import { Semaphore } from '../support/semaphore.ts';
import { ignore } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { purge } from './purge.ts';

const MAX_SOURCES = 50_000;
const MAX_PENDING = 1000;
const CHECKS_AT_ONCE = 4;
const MAX_REMADE = 32; // the rest of a source's results are made when they are asked for
const CONFIRM_DELETION_MS = 500;

/** Notices, in the background, that the source of an entry in use has changed or gone. */
export class Revalidator {
  readonly #engine: Engine;
  readonly #periodMs: number;
  readonly #latestVersions = new LRUCache<string, string>({ max: MAX_SOURCES });
  readonly #unreachable: LRUCache<string, true>;
  readonly #checks = new Map<string, Promise<void>>();
  readonly #slots = new Semaphore(CHECKS_AT_ONCE);
  readonly #stopping = new AbortController();
  #remaking = 0;

  constructor(engine: Engine) {
    this.#engine = engine;
    this.#periodMs = engine.config.revalidate * 1000;
    this.#unreachable = new LRUCache({ max: MAX_SOURCES, ttl: Math.ceil(Math.max(1000, this.#periodMs)) });
    setMaxListeners(0, this.#stopping.signal);
  }

  /** An entry that disagrees with what we last saw is checked at once: one of the two is out of date. */
  note(source: string, { sourceVersion: used }: IndexEntry): void {
    if (used === null) return;
    const latest = this.#latestVersions.get(source) ?? used;
    if (isSameContent(latest, used) && Math.min(ageOf(latest), ageOf(used)) < this.#periodMs) return;
    if (this.#checks.has(source) || this.#checks.size >= MAX_PENDING || this.#unreachable.has(source)) return;

    const check = this.#slots
      .run(() => this.#check(source, latest, used), this.#stopping.signal)
      .catch((error: unknown) => this.#keep(source, error))
      .finally(() => this.#checks.delete(source));
    this.#checks.set(source, check);
  }

  async settled(): Promise<void> {
    await Promise.all(this.#checks.values());
  }

  stop(): Promise<void> {
    this.#stopping.abort();
    return this.settled();
  }

  async #check(source: string, latest: string, used: string): Promise<void> {
    const { sources, log } = this.#engine;
    // A file that is being replaced can be gone for a moment.
    const current =
      (await sources.recheck(source, latest)) ??
      (await sleep(CONFIRM_DELETION_MS).then(() => sources.recheck(source, latest)));

    if (current === undefined) {
      const purged = await purge(this.#engine, { source });
      log.info({ source: withoutQuery(source), purged }, 'A source was deleted');
      this.#latestVersions.delete(source);
      return;
    }
    if (!isSameContent(current, used) || !isSameContent(current, latest)) await this.#supersede(source, current);
    this.#latestVersions.set(source, current);
  }

  /** The old files stay for the grace period, since cached pages still point at them. */
  async #supersede(source: string, current: string): Promise<void> {
    const { lookup, config, log } = this.#engine;
    const replaced: Row[] = [];
    for await (const page of lookup.entries.pages({ source })) {
      const stale = page.filter((row) => !isSameContent(current, row.sourceVersion ?? ''));
      await lookup.retire(stale, { keepJob: true, keepFileSeconds: config.grace });
      replaced.push(...stale.slice(0, MAX_REMADE - replaced.length));
    }
    if (replaced.length > 0) log.info({ source: withoutQuery(source) }, 'A source has changed');
    for (const row of replaced) this.#remake(row);
  }

  #remake({ job, uid }: Row): void {
    if (!job || this.#remaking >= MAX_PENDING) return;
    const { background, lookup } = this.#engine;
    const unlessPurged = async (): Promise<void> => {
      if (!(await lookup.retired.find(uid))?.job) throw new Error('It was purged while it waited');
    };
    this.#remaking += 1;
    void background
      .make(job, this.#stopping.signal, unlessPurged)
      .catch(ignore) // the next request for it meets the same error, and reports it
      .finally(() => (this.#remaking -= 1));
  }

  #keep(source: string, error: unknown): void {
    if (this.#stopping.signal.aborted) return;
    this.#unreachable.set(source, true);
    this.#engine.log.warn(
      { source: withoutQuery(source), reason: explain(error) },
      'A source could not be checked; its results are kept',
    );
  }
}
