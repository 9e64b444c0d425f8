import { setMaxListeners } from 'node:events';
import { repeat } from './time.ts';

type Release = () => unknown;

/** Whatever is opened adds its release here. They run in reverse, so a part closes before those that it uses. */
export class Shutdown {
  readonly #begun = new AbortController();
  readonly #releases: Release[] = [];
  #done: Promise<void> | undefined;

  constructor() {
    setMaxListeners(0, this.#begun.signal);
  }

  /** Aborts before the first release runs. */
  get signal(): AbortSignal {
    return this.#begun.signal;
  }

  add(release: Release): void {
    this.#releases.push(release);
  }

  /** Runs `work`, which must not fail, every `ms` until the shutdown. That waits for a run that is under way. */
  every(ms: number, work: () => Promise<unknown>): void {
    const stop = repeat(ms, work);
    this.signal.addEventListener('abort', stop);
    this.add(stop);
  }

  /** A release that fails does not stop the others. The first such error is thrown at the end. */
  run(): Promise<void> {
    this.#done ??= this.#releaseAll();
    return this.#done;
  }

  async #releaseAll(): Promise<void> {
    const errors: unknown[] = [];
    this.#begun.abort();
    while (this.#releases.length > 0) {
      try {
        await this.#releases.pop()?.();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}

const closers = new Set<() => Promise<void>>();
const closeAll = (): void => {
  for (const close of closers) close().catch((error: Error) => process.emitWarning(error));
};

/** Returns `close`, which is now also called if the process runs out of other things to do. */
export function alsoBeforeExit(close: () => Promise<void>): () => Promise<void> {
  const closeNow = (): Promise<void> => {
    if (closers.delete(closeNow) && closers.size === 0) process.off('beforeExit', closeAll);
    return close();
  };
  if (closers.size === 0) process.on('beforeExit', closeAll);
  closers.add(closeNow);
  return closeNow;
}
