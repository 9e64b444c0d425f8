import { setTimeout as sleep } from 'node:timers/promises';
import type { HashedJob } from '../job/signature.ts';
import type { Result } from '../results/result.ts';
import { Semaphore } from '../support/semaphore.ts';
import type { FindOrMake } from './find-or-make.ts';
import type { Flights } from './flights.ts';

const POLL_MS = 50;

interface Needs {
  findOrMake: FindOrMake;
  /** Ours are among them. */
  flights: Pick<Flights<Result>, 'active' | 'isActive'>;
  renders: number;
}

/** Renders that nobody is waiting to see. Each starts only while no request needs one. */
export class Background {
  readonly #needs: Needs;
  readonly #slots: Semaphore;
  readonly #running: HashedJob[] = [];

  constructor(needs: Needs) {
    this.#needs = needs;
    this.#slots = new Semaphore(needs.renders);
  }

  /** `signal` ends the wait for its turn, and `atTurn` may still call it off by rejecting. */
  get(wanted: HashedJob, signal?: AbortSignal, atTurn?: () => Promise<void>): Promise<Result> {
    return this.#slots.run(async () => {
      while (this.#isRequestWaiting()) await sleep(POLL_MS, undefined, { signal });
      if (atTurn) await atTurn();
      this.#running.push(wanted);
      try {
        return await this.#needs.findOrMake.get(wanted);
      } finally {
        this.#running.splice(this.#running.indexOf(wanted), 1);
      }
    }, signal);
  }

  #isRequestWaiting(): boolean {
    const { flights } = this.#needs;
    return flights.active > this.#running.filter((ours) => flights.isActive(ours)).length;
  }
}
