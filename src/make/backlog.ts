import { LRUCache } from 'lru-cache';
import { isPermanent } from '../errors.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Faults } from '../support/faults.ts';
import type { Shutdown } from '../support/shutdown.ts';
import type { FindOrMake } from './find-or-make.ts';

const MAX_WAITING = 2000;
const REST_MS = 60_000;

interface BacklogDeps {
  findOrMake: FindOrMake;
  faults: Faults;
  shutdown: Shutdown;
}

/** Jobs that a request found missing but did not wait for. */
export class Backlog {
  readonly #deps: BacklogDeps;
  readonly #waiting = new Map<string, Promise<unknown>>();
  /** Those that failed or could not be recorded, which every request would otherwise start again. */
  readonly #resting = new LRUCache<string, true>({ max: 10 * MAX_WAITING, ttl: REST_MS });

  constructor(deps: BacklogDeps) {
    this.#deps = deps;
  }

  /** Whether `add` would queue it. */
  wants(signature: string): boolean {
    return !this.#waiting.has(signature) && !this.#resting.has(signature) && this.#waiting.size < MAX_WAITING;
  }

  has(signature: string): boolean {
    return this.#waiting.has(signature);
  }

  /**
   * A job that finds the backlog full is added again by a later request. `pixels` is the cost of an in-place job.
   * Resolves when the backlog has let the job go, with its entry if it was made.
   */
  async add(wanted: HashedJob, pixels?: number): Promise<Entry | undefined> {
    const { signature, job } = wanted;
    const { findOrMake, faults, shutdown } = this.#deps;
    if (!this.wants(signature)) return undefined;
    const made = findOrMake
      .inBackground(wanted, { pixels, signal: shutdown.signal })
      .then(({ entry, from }) => {
        if (from !== 'unrecorded') return entry;
        this.#resting.set(signature, true);
        return undefined;
      })
      .catch((error: unknown) => {
        this.#resting.set(signature, true);
        // A source that is missing or bad is the site's own matter, and no fault of this node.
        if (!shutdown.signal.aborted && !isPermanent(error))
          faults.report('backlog', error, { source: withoutQuery(job.source) });
        return undefined;
      })
      .finally(() => this.#waiting.delete(signature));
    this.#waiting.set(signature, made);
    return made;
  }

  forgetFailures(): void {
    this.#resting.clear();
  }

  /** Resolves when all that is waiting now has been dealt with. */
  async settled(): Promise<void> {
    await Promise.all(this.#waiting.values());
  }
}
