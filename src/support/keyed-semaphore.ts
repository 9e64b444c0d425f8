import { Semaphore } from './semaphore.ts';

/** A queue for each name, so that a slow place holds up only its own work. The names must come from the settings. */
export class KeyedSemaphore {
  readonly #slots: number;
  readonly #byName = new Map<string, Semaphore>();

  constructor(slots: number) {
    this.#slots = slots;
  }

  of(name: string): Semaphore {
    const semaphore = this.#byName.get(name) ?? new Semaphore(this.#slots);
    this.#byName.set(name, semaphore);
    return semaphore;
  }
}
