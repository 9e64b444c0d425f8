import { hasCode } from '../errors.ts';

const STALLED_AFTER_MS = 1000;

/** Tracks which locations have stopped responding. After a timeout, one stays stalled until a read returns. */
export class Stalls {
  /** By location name. `silentSince` is when it last answered, or was first asked after that. */
  readonly #locations = new Map<string, { reads: number; silentSince: number }>();

  async watch<T>(name: string, read: Promise<T>): Promise<T> {
    const state = this.#locations.get(name) ?? { reads: 0, silentSince: performance.now() };
    this.#locations.set(name, state);
    state.reads += 1;
    let hasAnswered = true;
    try {
      return await read;
    } catch (error) {
      hasAnswered = !hasCode(error, 'storage_timeout') && !hasCode(error, 'origin_timeout');
      throw error;
    } finally {
      state.reads -= 1;
      if (hasAnswered) state.silentSince = performance.now();
      if (hasAnswered && state.reads === 0) this.#locations.delete(name);
    }
  }

  isStalled(name: string): boolean {
    const state = this.#locations.get(name);
    return state !== undefined && performance.now() - state.silentSince > STALLED_AFTER_MS;
  }
}
