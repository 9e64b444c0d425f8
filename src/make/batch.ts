import type { Job } from '../job/job.ts';
import type { HashedJob } from '../job/signature.ts';
import type { Result } from '../results/result.ts';
import type { Flight } from '../support/single-flight.ts';
import { ignore } from '../support/time.ts';

/** A job that is to be made. */
export interface RenderRequest extends HashedJob, Pick<Flight, 'closeToNewcomers'> {
  /** Ends any wait in a queue: nobody wants the result any more, or it has waited too long. */
  signal: AbortSignal;
}

export type RenderOutcome = Result | 'held-elsewhere';

/** The orders for one source that are in hand at the same time. More can join while the first are being worked on. */
export class Batch {
  readonly source: string;
  readonly #unsettled = new Map<RenderRequest, (outcome: Promise<RenderOutcome>) => void>();
  readonly #untaken = new Set<RenderRequest>();
  readonly #over = new AbortController();
  #openUntil = Number.POSITIVE_INFINITY;
  #hasBegun = false;
  #wake: () => void = ignore;

  constructor(source: string) {
    this.source = source;
  }

  get isOpen(): boolean {
    return !this.signal.aborted && performance.now() < this.#openUntil;
  }

  /** Aborts when no order is left. */
  get signal(): AbortSignal {
    return this.#over.signal;
  }

  get jobs(): Job[] {
    return [...this.#unsettled.keys()].map(({ job }) => job);
  }

  add(order: RenderRequest): Promise<RenderOutcome> {
    const { signal } = order;
    const leave = (): unknown => this.#hasBegun || this.settle(order, Promise.reject(signal.reason));
    if (!this.#hasBegun) signal.addEventListener('abort', leave);
    return new Promise((resolve) => {
      this.#unsettled.set(order, resolve);
      this.#untaken.add(order);
      this.#wake();
    });
  }

  /** Gives the orders in groups, as they arrive, until all have been settled. */
  async *arrivals(): AsyncGenerator<RenderRequest[]> {
    this.#hasBegun = true;
    while (this.#unsettled.size > 0) {
      const orders = [...this.#untaken];
      this.#untaken.clear();
      if (orders.length > 0) yield orders;
      else await new Promise<void>((resolve) => (this.#wake = resolve));
    }
  }

  settle(order: RenderRequest, outcome: Promise<RenderOutcome>): void {
    const done = (): void => {
      this.#unsettled.get(order)?.(outcome);
      this.#unsettled.delete(order);
      if (this.#unsettled.size === 0) this.#over.abort('over');
      this.#wake();
    };
    this.#untaken.delete(order);
    outcome.then(done, done);
  }

  /** A job that comes after that gets a batch of its own, and so newer bytes. */
  closeIn(ms: number): void {
    this.#openUntil = Math.min(this.#openUntil, performance.now() + ms);
  }

  /** After a purge, no new request may get what is being made of the old bytes. */
  closeWithFlights(): void {
    this.closeIn(0);
    for (const order of this.#unsettled.keys()) order.closeToNewcomers();
  }
}
