import { isPermanent } from '../errors.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import { BackgroundQueue } from '../support/background-queue.ts';
import type { Monitor } from '../support/monitor.ts';
import type { FindOrMake } from './find-or-make.ts';

const CAPACITY = 2000;
const BACKOFF_MS = 60_000;

/** The cost of an in-place job, or a way to learn it. */
export type PixelCount = number | (() => Promise<number>);

/** Jobs that a request found missing but did not wait for. The queue's keys are their signatures. */
export class Backlog {
  readonly queue: BackgroundQueue<Entry | undefined>;
  readonly #findOrMake: FindOrMake;
  readonly #closing: AbortSignal;

  constructor(name: string, findOrMake: FindOrMake, monitor: Monitor, closing: AbortSignal) {
    this.queue = new BackgroundQueue({
      name,
      part: 'backlog',
      capacity: CAPACITY,
      backoffMs: BACKOFF_MS,
      monitor,
      closing,
    });
    this.#findOrMake = findOrMake;
    this.#closing = closing;
  }

  /** Returns the job's entry once it is made; undefined if it is not, or was queued already. */
  async add(wanted: HashedJob, pixels?: PixelCount): Promise<Entry | undefined> {
    if (!this.queue.accepts(wanted.signature)) return undefined;
    return this.queue.add(wanted.signature, { source: withoutQuery(wanted.job.source) }, async () => {
      const options = { pixels: typeof pixels === 'function' ? await pixels() : pixels, signal: this.#closing };
      const result = await this.#findOrMake.inBackground(wanted, options).catch((error: unknown) => {
        // A source that is missing or bad is the site's own matter, and no fault of this node.
        if (!isPermanent(error)) throw error;
      });
      if (result && result.from !== 'unrecorded') return result.entry;
      this.queue.backOff(wanted.signature); // every request would otherwise start it again
      return undefined;
    });
  }
}
