import type { Limits } from '../config.ts';
import type { Job } from '../job/job.ts';
import { isUrl } from '../job/source.ts';
import type { Lease, Leases } from '../lookup/postgres/leases.ts';
import type { Picture } from '../render/picture.ts';
import { Semaphore } from '../support/semaphore.ts';
import { ignore } from '../support/time.ts';

const JOINABLE_MS = 1000; // after the read; later jobs get newer bytes

export interface Opened {
  picture: Picture;
  version: string;
}

/**
 * The jobs that want one source at about the same time. They share a place in the queue, a lease and one read.
 * The lease is taken before the read, so a purge that comes after the read always finds it.
 */
export class Visit {
  readonly jobs = new Set<Job>();
  readonly lease: Lease;
  readonly #over = new AbortController();
  readonly #turn: Promise<() => void>;
  readonly #read: () => Promise<Opened>;
  #opened: Promise<Opened> | undefined;
  #joinableUntil = Number.POSITIVE_INFINITY;

  constructor(lease: Lease, queue: Semaphore, read: () => Promise<Opened>) {
    this.lease = lease;
    this.#turn = queue.acquire(this.#over.signal);
    this.#read = read;
  }

  get isJoinable(): boolean {
    return !this.lease.isLost && Date.now() < this.#joinableUntil;
  }

  turn(signal: AbortSignal): Promise<unknown> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      signal.addEventListener('abort', () => reject(signal.reason), { once: true });
      this.#turn.then(resolve, reject);
    });
  }

  open(): Promise<Opened> {
    this.#opened ??= this.#read().then(
      (opened) => {
        this.#joinableUntil = Date.now() + JOINABLE_MS;
        return opened;
      },
      (error: unknown) => {
        this.#joinableUntil = 0;
        throw error;
      },
    );
    return this.#opened;
  }

  end(): Promise<void> {
    this.#over.abort();
    this.#turn.then((release) => release(), ignore);
    return this.lease.release();
  }
}

/** The queue for sources. Only a visit whose turn has come holds any bytes. */
export class Visits {
  readonly #leases: Leases;
  readonly #read: (source: string) => Promise<Opened>;
  readonly #latest = new Map<string, Visit>();
  // URLs queue apart, so that an origin that hangs cannot hold up the source location.
  readonly #queues: { stored: Semaphore; fetched: Semaphore };

  constructor(leases: Leases, limits: Limits, read: (source: string) => Promise<Opened>) {
    // More than there are cores, so that reading and storing overlap with rendering.
    const slots = limits.renders * 2 + 2;
    this.#leases = leases;
    this.#read = read;
    this.#queues = { stored: new Semaphore(slots), fetched: new Semaphore(slots) };
  }

  /** Runs `work` when the turn of the job's source has come. `signal` ends the wait. */
  async during<T>(job: Job, signal: AbortSignal, work: (visit: Visit) => Promise<T>): Promise<T> {
    const { source } = job;
    const latest = this.#latest.get(source);
    const queue = isUrl(source) ? this.#queues.fetched : this.#queues.stored;
    const visit = latest?.isJoinable ? latest : new Visit(this.#leases.open(source), queue, () => this.#read(source));
    this.#latest.set(source, visit);
    visit.jobs.add(job);
    try {
      await visit.turn(signal);
      return await work(visit);
    } finally {
      visit.jobs.delete(job);
      if (visit.jobs.size === 0) {
        if (this.#latest.get(source) === visit) this.#latest.delete(source);
        void visit.end();
      }
    }
  }
}
