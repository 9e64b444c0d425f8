import { Semaphore } from './semaphore.ts';

/** A semaphore for each name, so that a slow location delays only its own work. Names must come from the settings. */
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
