import { clip, type PlainError, revive, toPlain } from './plain-error.ts';

const PROBE_MS = 500;

interface BreakerHooks {
  /** Resolves if the server answers. */
  probe(): Promise<unknown>;
  /** Called on each failure, a probe's included. */
  onDown(reason: unknown): void;
  onUp(): void;
}

/** A circuit breaker. From a failure until a probe gets through, callers skip the server. */
export class Breaker {
  readonly #hooks: BreakerHooks;
  #downBecause: PlainError | string | undefined;
  #nextProbe: NodeJS.Timeout | undefined;
  #isProbing = false;
  #isClosed = false;

  constructor(hooks: BreakerHooks) {
    this.#hooks = hooks;
  }

  get isUp(): boolean {
    return this.#downBecause === undefined;
  }

  /** Undefined while it is up. */
  get downBecause(): Error | string | undefined {
    return typeof this.#downBecause === 'object' ? revive(this.#downBecause) : this.#downBecause;
  }

  trip(reason: unknown): void {
    if (this.#isClosed) return;
    this.#remember(reason);
    this.#hooks.onDown(reason);
    if (!this.#isProbing) this.probeLater();
  }

  /** For a failure that may be the call's own: the breaker trips only if a probe fails too. */
  suspect(): void {
    if (!this.#nextProbe) void this.#probe();
  }

  probeLater(): void {
    this.#nextProbe ??= setTimeout(() => {
      this.#nextProbe = undefined;
      void this.#probe();
    }, PROBE_MS).unref();
  }

  /** It stays down for good. */
  close(reason: unknown): void {
    this.#isClosed = true;
    this.#remember(reason);
    clearTimeout(this.#nextProbe);
  }

  #remember(reason: unknown): void {
    this.#downBecause = reason instanceof Error ? toPlain(reason) : clip(reason);
  }

  async #probe(): Promise<void> {
    if (this.#isProbing || this.#isClosed) return;
    this.#isProbing = true;
    const [outcome] = await Promise.allSettled([this.#hooks.probe()]);
    this.#isProbing = false;
    if (outcome.status === 'rejected') return this.trip(outcome.reason);
    if (this.#isClosed || this.isUp) return;
    this.#downBecause = undefined;
    this.#hooks.onUp();
  }
}
