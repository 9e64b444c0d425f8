import { setMaxListeners } from 'node:events';
import type { Faults } from './faults.ts';

/** Lets each part stop its own work before the servers that it uses are let go. */
export class Shutdown {
  readonly #begun = new AbortController();
  readonly #stops: (() => Promise<unknown>)[] = [];

  constructor() {
    setMaxListeners(0, this.#begun.signal);
  }

  /** Aborts when the shutdown begins. */
  get signal(): AbortSignal {
    return this.#begun.signal;
  }

  /** `stop` runs at the start of the shutdown, while everything still works. */
  add(stop: () => Promise<unknown>): void {
    this.#stops.push(stop);
  }

  async run(faults: Faults): Promise<void> {
    this.#begun.abort();
    await Promise.all(this.#stops.map((stop) => faults.survive('upkeep', stop(), { place: 'shutdown' })));
  }
}

const closers = new Set<() => Promise<void>>();
const closeAll = (): void => {
  for (const close of closers) close().catch((error: Error) => process.emitWarning(error));
};

/** Gives `close`, which is now also called if the process runs out of other things to do. */
export function alsoBeforeExit(close: () => Promise<void>): () => Promise<void> {
  const closeNow = (): Promise<void> => {
    if (closers.delete(closeNow) && closers.size === 0) process.off('beforeExit', closeAll);
    return close();
  };
  if (closers.size === 0) process.on('beforeExit', closeAll);
  closers.add(closeNow);
  return closeNow;
}
