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

  /** `signal` ends the wait for its turn, and `atTurn` may still call it off by rejecting. */
  make(job: Job, signal?: AbortSignal, atTurn?: () => Promise<void>): Promise<Thumbnail> {
    return this.#slots.run(async () => {
      while (this.#maker.pending > this.#running) await sleep(POLL_MS, undefined, { signal });
      if (atTurn) await atTurn();
      this.#running += 1;
      try {
        return await this.#maker.make(job);
      } finally {
        this.#running -= 1;
      }
    }, signal);
  }
}
