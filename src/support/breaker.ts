import { repeat } from './time.ts';

const PROBE_MS = 500;

interface BreakerHooks {
  /** Resolves if the server answers again. */
  probe(): Promise<unknown>;
  /** Hears of the first failure, and of each probe that fails. */
  onDown(reason: unknown): void;
  onUp(): void;
}

/** A circuit breaker. From a failure until a probe gets through, callers skip the server. */
export class Breaker {
  readonly #hooks: BreakerHooks;
  #downBecause: unknown;
  #stopProbing: (() => Promise<void>) | undefined;
  #isClosed = false;

  constructor(hooks: BreakerHooks) {
    this.#hooks = hooks;
  }

  /** Undefined while it is up. */
  get downBecause(): unknown {
    return this.#downBecause;
  }

  trip(reason: unknown): void {
    if (this.#isClosed) return;
    this.#downBecause = reason;
    this.#hooks.onDown(reason);
    this.#stopProbing ??= repeat(PROBE_MS, () =>
      this.#hooks.probe().then(
        () => this.#reset(),
        (error: unknown) => this.trip(error),
      ),
    );
  }

  /** It stays down for good. */
  close(reason: Error): void {
    this.#isClosed = true;
    this.#downBecause = reason;
    void this.#stopProbing?.();
  }

  #reset(): void {
    if (this.#isClosed) return;
    void this.#stopProbing?.();
    this.#stopProbing = undefined;
    this.#downBecause = undefined;
    this.#hooks.onUp();
  }
}
