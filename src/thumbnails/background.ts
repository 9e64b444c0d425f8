import { setTimeout as sleep } from 'node:timers/promises';
import type { Job } from '../job/job.ts';
import { Semaphore } from '../support/semaphore.ts';
import type { Maker } from './maker.ts';
import type { Thumbnail } from './thumbnail.ts';

const POLL_MS = 50;

/** Renders that nobody is waiting to see. Each starts only while no request needs one. */
export class Background {
  readonly #maker: Maker;
  readonly #slots: Semaphore;
  #running = 0;

  constructor(maker: Maker, renders: number) {
    this.#maker = maker;
    this.#slots = new Semaphore(renders);
  }

  make(job: Job, signal?: AbortSignal): Promise<Thumbnail> {
    return this.#slots.run(async () => {
      while (this.#maker.pending > this.#running) await sleep(POLL_MS, undefined, { signal });
      this.#running += 1;
      try {
        return await this.#maker.make(job, signal);
      } finally {
        this.#running -= 1;
      }
    }, signal);
  }
}
