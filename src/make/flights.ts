import type { Limits } from '../config.ts';
import { ThumbwellError } from '../errors.ts';

/** One piece of shared work. It belongs to no single caller. */
export interface Flight {
  /** Ends any wait in a queue: nobody wants the result any more, or it has waited too long. */
  readonly signal: AbortSignal;
  /** From now on, a caller who wants the same thing starts a new flight. */
  readonly closeToNewcomers: () => void;
}

interface Running<T> extends Flight {
  controller: AbortController;
  result: Promise<T>;
  waiters: number;
}

const SAFE_SHARE_OF_WAIT = 0.6; // an overloaded node is slower than its recent renders suggest
const ABANDONED = new ThumbwellError('overloaded', 'Nobody is waiting for this render any more');

/** Single flight: callers who want the same thing share one piece of work. It also bounds how many there are. */
export class Flights<T> {
  readonly #limits: Limits;
  readonly #typicalMs: () => number;
  readonly #joinable = new Map<string, Running<T>>();
  readonly #all = new Set<Running<T>>();

  constructor(limits: Limits, typicalMs: () => number) {
    this.#limits = limits;
    this.#typicalMs = typicalMs;
  }

  get size(): number {
    return this.#all.size;
  }

  /** `signal` says that this caller has gone. */
  async join(key: string, signal: AbortSignal | undefined, work: (flight: Flight) => Promise<T>): Promise<T> {
    signal?.throwIfAborted();
    const flight = this.#joinable.get(key) ?? this.#start(key, work);
    const leave = (): void => {
      flight.waiters -= 1;
      if (flight.waiters === 0) flight.controller.abort(ABANDONED);
    };
    flight.waiters += 1;
    signal?.addEventListener('abort', leave, { once: true });
    try {
      return await flight.result;
    } catch (error) {
      // We joined just after the last caller had left.
      if (error === ABANDONED && !signal?.aborted) return await this.join(key, signal, work);
      throw error;
    } finally {
      signal?.removeEventListener('abort', leave);
    }
  }

  /** The outcome of a flight that is under way, without joining it. */
  watch(key: string): Promise<T> | undefined {
    return this.#joinable.get(key)?.result;
  }

  /** Fails what is still queued, and waits for what is running. */
  async drain(): Promise<void> {
    for (const { controller } of this.#all)
      controller.abort(new ThumbwellError('overloaded', 'Thumbwell is shutting down'));
    await Promise.allSettled([...this.#all].map(({ result }) => result));
  }

  #start(key: string, work: (flight: Flight) => Promise<T>): Running<T> {
    this.#refuseIfFull();
    const controller = new AbortController();
    const { waitMs } = this.#limits;
    const giveUp = (): void =>
      controller.abort(new ThumbwellError('overloaded', `No render slot came free in ${waitMs} ms (limits.waitMs)`));
    const timer = setTimeout(giveUp, waitMs);
    const flight: Running<T> = {
      controller,
      signal: controller.signal,
      closeToNewcomers: () => {
        if (this.#joinable.get(key) === flight) this.#joinable.delete(key);
      },
      waiters: 0,
      result: Promise.resolve()
        .then(() => work(flight))
        .finally(() => {
          clearTimeout(timer);
          this.#all.delete(flight);
          flight.closeToNewcomers();
        }),
    };
    this.#joinable.set(key, flight);
    this.#all.add(flight);
    return flight;
  }

  /** Work that would only wait out its deadline is refused at once. */
  #refuseIfFull(): void {
    const { renders, waiting, waitMs } = this.#limits;
    const ahead = this.#all.size - renders;
    if (ahead >= waiting || (ahead > 0 && (ahead * this.#typicalMs()) / renders > waitMs * SAFE_SHARE_OF_WAIT)) {
      throw new ThumbwellError('overloaded', 'Too many renders are waiting; try again shortly');
    }
  }
}
