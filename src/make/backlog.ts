import { EventEmitter } from 'node:events';
import { LRUCache } from 'lru-cache';
import { isLasting } from '../errors.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import { isTooSlow } from '../render/deadline.ts';
import type { Faults } from '../support/faults.ts';
import { Semaphore } from '../support/semaphore.ts';
import type { Shutdown } from '../support/shutdown.ts';
import type { Background } from './background.ts';

const MAX_WAITING = 2000;
const REST_MS = 60_000;
const REST_AFTER_TIMEOUT_MS = 3_600_000;

interface Needs {
  background: Pick<Background, 'get'>;
  faults: Faults;
  shutdown: Pick<Shutdown, 'signal'>;
}

/** Jobs that a request found missing but did not wait for. They are made one at a time, and each emits `made`. */
export class Backlog extends EventEmitter<{ made: [entry: Entry] }> {
  readonly #needs: Needs;
  readonly #turn = new Semaphore(1);
  readonly #waiting = new Map<string, Promise<unknown>>();
  /** Those that failed or could not be recorded, which every request would otherwise start again. */
  readonly #resting = new LRUCache<string, true>({ max: 10 * MAX_WAITING, ttl: REST_MS });

  constructor(needs: Needs) {
    super();
    this.#needs = needs;
  }

  /** A job that finds the backlog full is added again by a later request. */
  add(wanted: HashedJob): void {
    const { signature, job } = wanted;
    const { background, faults, shutdown } = this.#needs;
    if (this.#waiting.has(signature) || this.#resting.has(signature) || this.#waiting.size >= MAX_WAITING) return;
    const made = this.#turn
      .run(() => background.get(wanted, shutdown.signal), shutdown.signal)
      .then(({ entry, from }) =>
        from === 'unrecorded' ? this.#resting.set(signature, true) : this.emit('made', entry),
      )
      .catch((error: unknown) => {
        this.#resting.set(signature, true, { ttl: isTooSlow(error) ? REST_AFTER_TIMEOUT_MS : REST_MS });
        // A source that is missing or bad is the site's own matter, and no fault of this node.
        if (!shutdown.signal.aborted && !isLasting(error))
          faults.report('backlog', error, { source: withoutQuery(job.source) });
      })
      .finally(() => this.#waiting.delete(signature));
    this.#waiting.set(signature, made);
  }

  /** Resolves when all that is waiting now has been dealt with. */
  async settled(): Promise<void> {
    await Promise.all(this.#waiting.values());
  }
}
