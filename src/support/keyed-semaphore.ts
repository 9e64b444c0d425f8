import { Semaphore } from './semaphore.ts';

/** A queue for each name, so that a slow place holds up only its own work. The names must come from the settings. */
export class KeyedSemaphore {
  readonly #slots: number;
  readonly #lanes = new Map<string, Semaphore>();

  constructor(slots: number) {
    this.#slots = slots;
  }

  of(name: string): Semaphore {
    const lane = this.#lanes.get(name) ?? new Semaphore(this.#slots);
    this.#lanes.set(name, lane);
    return lane;
  }
}
