import type { Limits } from '../config.ts';
import { ThumbwellError } from '../errors.ts';
import type { HashedJob } from '../job/signature.ts';
import type { Places } from '../sources/places.ts';
import type { Stalls } from '../sources/stalls.ts';

interface Needs {
  limits: Limits;
  renderer: { readonly typicalMs: number };
  places: Pick<Places, 'nameOf'>;
  stalls: Pick<Stalls, 'isStalled'>;
}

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
  readonly #needs: Needs;
  readonly #joinable = new Map<string, Running<T>>();
  readonly #all = new Set<Running<T>>();
  /** How many want a source from each place. */
  readonly #counts = new Map<string, number>();

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  get size(): number {
    return this.#all.size;
  }

  /** How many will soon want a core. That leaves out those whose source is in a place that has stopped answering. */
  get active(): number {
    let active = 0;
    for (const [place, count] of this.#counts) if (!this.#needs.stalls.isStalled(place)) active += count;
    return active;
  }

  /** Whether a flight for this job counts among the active ones. */
  isActive({ job }: HashedJob): boolean {
    return !this.#needs.stalls.isStalled(this.#needs.places.nameOf(job.source));
  }

  /** `signal` says that this caller has gone. */
  async join(wanted: HashedJob, signal: AbortSignal | undefined, work: (flight: Flight) => Promise<T>): Promise<T> {
    signal?.throwIfAborted();
    const flight = this.#joinable.get(wanted.signature) ?? this.#start(wanted, work);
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
      if (error === ABANDONED && !signal?.aborted) return await this.join(wanted, signal, work);
      throw error;
    } finally {
      signal?.removeEventListener('abort', leave);
    }
  }

  /** The outcome of a flight that is under way, without joining it. */
  watch(signature: string): Promise<T> | undefined {
    return this.#joinable.get(signature)?.result;
  }

  /** Fails what is still queued, and waits for what is running. */
  async drain(): Promise<void> {
    for (const { controller } of this.#all)
      controller.abort(new ThumbwellError('overloaded', 'Thumbwell is shutting down'));
    await Promise.allSettled([...this.#all].map(({ result }) => result));
  }

  #start({ job, signature }: HashedJob, work: (flight: Flight) => Promise<T>): Running<T> {
    const place = this.#needs.places.nameOf(job.source);
    this.#refuseIfFull(place);
    const controller = new AbortController();
    const { waitMs } = this.#needs.limits;
    const giveUp = (): void =>
      controller.abort(
        new ThumbwellError('overloaded', `The render was still waiting after ${waitMs} ms (limits.waitMs)`),
      );
    const timer = setTimeout(giveUp, waitMs);
    const flight: Running<T> = {
      controller,
      signal: controller.signal,
      closeToNewcomers: () => {
        if (this.#joinable.get(signature) === flight) this.#joinable.delete(signature);
      },
      waiters: 0,
      result: Promise.resolve()
        .then(() => work(flight))
        .finally(() => {
          clearTimeout(timer);
          this.#all.delete(flight);
          this.#count(place, -1);
          flight.closeToNewcomers();
        }),
    };
    this.#joinable.set(signature, flight);
    this.#all.add(flight);
    this.#count(place, 1);
    return flight;
  }

  #count(place: string, change: number): void {
    this.#counts.set(place, (this.#counts.get(place) ?? 0) + change);
  }

  /** Work that would only wait out its deadline is refused at once. A stalled place fills only its own queue. */
  #refuseIfFull(place: string): void {
    const { limits, renderer, stalls } = this.#needs;
    const { renders, waiting, waitMs } = limits;
    const ahead = (stalls.isStalled(place) ? (this.#counts.get(place) ?? 0) : this.active) - renders;
    if (ahead >= waiting || (ahead > 0 && (ahead * renderer.typicalMs) / renders > waitMs * SAFE_SHARE_OF_WAIT)) {
      throw new ThumbwellError('overloaded', 'Too many renders are waiting; try again shortly');
    }
  }
}
