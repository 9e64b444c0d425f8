import type { Limits } from '../config.ts';
import type { SignedJob } from '../job/signature.ts';
import { originOf } from '../job/source.ts';
import type { IndexEntry } from '../lookup/entry.ts';
import type { Lookup } from '../lookup/lookup.ts';
import type { Lease } from '../lookup/postgres/leases.ts';
import type { Picture } from '../render/picture.ts';
import { Lanes } from '../support/lanes.ts';
import type { Semaphore } from '../support/semaphore.ts';
import { ignore } from '../support/time.ts';

const JOINABLE_MS = 1000; // after the read; later jobs get newer bytes

export interface Opened {
  picture: Picture;
  version: string;
  /** Called when no job needs it any more. */
  close(): void;
}

interface Claims {
  ours: Set<string>;
  /** What Postgres held once the claims had been made. */
  standing: IndexEntry[];
}

/**
 * The jobs that want one source at about the same time. They share a place in the queue, a lease and one read.
 * The lease is taken before the read, so a purge that comes after the read always finds it.
 */
export class Visit {
  /** Each with its claim, once that has been asked for. */
  readonly jobs = new Map<SignedJob, Promise<Claims> | undefined>();
  readonly lease: Lease;
  readonly #lookup: Lookup;
  readonly #over = new AbortController();
  readonly #turn: Promise<() => void>;
  readonly #read: () => Promise<Opened>;
  #opened: Promise<Opened> | undefined;
  #joinableUntil = Number.POSITIVE_INFINITY;

  constructor(source: string, lookup: Lookup, queue: Semaphore, read: () => Promise<Opened>) {
    this.lease = lookup.leases.open(source);
    this.#lookup = lookup;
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

  /** Claims the job and looks it up again, together with every other that is waiting to do so. */
  async claim(wanted: SignedJob): Promise<{ isOurs: boolean; standing: IndexEntry | undefined }> {
    const { ours, standing } = await (this.jobs.get(wanted) ?? this.#claimWaiting());
    return {
      isOurs: ours.has(wanted.signature),
      standing: standing.find(({ signature }) => signature === wanted.signature),
    };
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
    this.#over.abort('over');
    this.#turn.then((release) => release(), ignore);
    this.#opened?.then((opened) => opened.close(), ignore);
    return this.lease.release();
  }

  #claimWaiting(): Promise<Claims> {
    const waiting = [...this.jobs.keys()].filter((job) => !this.jobs.get(job));
    const signatures = waiting.map(({ signature }) => signature);
    const claims = this.lease
      .claim(signatures)
      .then(async (ours) => ({ ours, standing: await this.#lookup.entries.read(signatures) }));
    for (const job of waiting) this.jobs.set(job, claims);
    return claims;
  }
}

/** The queue for sources. Only a visit whose turn has come holds any bytes. */
export class Visits {
  readonly #lookup: Lookup;
  readonly #read: (source: string) => Promise<Opened>;
  readonly #latest = new Map<string, Visit>();
  // Each origin queues apart, so that one that hangs holds up no other, nor the source location.
  readonly #queues: Lanes;

  constructor(lookup: Lookup, limits: Limits, read: (source: string) => Promise<Opened>) {
    // More than there are cores, so that reading and storing overlap with rendering.
    const slots = limits.renders * 2 + 2;
    this.#lookup = lookup;
    this.#read = read;
    this.#queues = new Lanes(slots);
  }

  /** Runs `work` when the turn of the job's source has come. `signal` ends the wait. */
  async during<T>(wanted: SignedJob, signal: AbortSignal, work: (visit: Visit) => Promise<T>): Promise<T> {
    const { source } = wanted.job;
    const latest = this.#latest.get(source);
    const queue = this.#queues.of(originOf(source));
    const visit = latest?.isJoinable ? latest : new Visit(source, this.#lookup, queue, () => this.#read(source));
    this.#latest.set(source, visit);
    visit.jobs.set(wanted, undefined);
    try {
      await visit.turn(signal);
      return await work(visit);
    } finally {
      visit.jobs.delete(wanted);
      if (visit.jobs.size === 0) {
        if (this.#latest.get(source) === visit) this.#latest.delete(source);
        void visit.end();
      }
    }
  }
}
