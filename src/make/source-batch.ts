import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import type { Lease } from '../lookup/postgres/lease.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { Result } from '../results/result.ts';
import type { ResultFiles } from '../results/result-files.ts';
import type { Places } from '../sources/places.ts';
import type { Faults } from '../support/faults.ts';
import { Lanes } from '../support/lanes.ts';
import type { Semaphore } from '../support/semaphore.ts';
import { ignore } from '../support/time.ts';
import type { Flight } from './flights.ts';
import type { JobRenderer, OpenSource } from './job-renderer.ts';

/** After the source is read. A job that comes later starts a new batch, and so gets newer bytes. */
const JOINABLE_MS = 1000;

interface Needs {
  leases: Pick<Leases, 'open'>;
  entries: Pick<EntryTable, 'read'>;
  files: Pick<ResultFiles, 'resultOf'>;
  places: Pick<Places, 'nameOf'>;
  jobRenderer: JobRenderer;
  faults: Faults;
  /** `limits.renders` */
  renders: number;
}

export interface OurClaim {
  state: 'ours';
  lease: Lease;
  /** An entry that stands, but whose file is missing or damaged. */
  broken: Entry | undefined;
}

type Claim = OurClaim | { state: 'already-made'; result: Result } | { state: 'held-elsewhere' | 'cannot-record' };

/** What Postgres said to the claims of several jobs, and what it held for them afterwards. */
interface Claims {
  ours: Set<string>;
  entries: Entry[];
}

/** The queue of renders. It is ordered by source, and only a batch whose turn has come holds any bytes. */
export class SourceBatches {
  readonly #needs: Needs;
  readonly #latest = new Map<string, SourceBatch>();
  /** Each origin queues apart, so that one that hangs holds up no other, nor the source location. */
  readonly #queues: Lanes;

  constructor(needs: Needs) {
    this.#needs = needs;
    // More slots than cores, so that reading and storing overlap with rendering.
    this.#queues = new Lanes(needs.renders * 2 + 2);
  }

  /** Runs `work` when the turn of the job's source has come. `signal` ends the wait. */
  async inTurn<T>(wanted: HashedJob, signal: AbortSignal, work: (batch: SourceBatch) => Promise<T>): Promise<T> {
    const { source } = wanted.job;
    const latest = this.#latest.get(source);
    const batch = latest?.isJoinable
      ? latest
      : new SourceBatch(source, this.#queues.of(this.#needs.places.nameOf(source)), this.#needs);
    this.#latest.set(source, batch);
    try {
      await batch.join(wanted, signal);
      return await work(batch);
    } finally {
      const isOver = batch.leave(wanted);
      if (isOver && this.#latest.get(source) === batch) this.#latest.delete(source);
    }
  }
}

/**
 * The jobs that want one source at about the same time. They share a place in the queue, a lease and one read.
 * The lease is taken before the read, so a purge that comes after the read always finds it.
 */
export class SourceBatch {
  readonly #source: string;
  readonly #needs: Needs;
  /** Each with its claim, once that has been asked for. */
  readonly #jobs = new Map<HashedJob, Promise<Claims> | undefined>();
  readonly #lease: Lease;
  readonly #over = new AbortController();
  readonly #turn: Promise<() => void>;
  #opened: Promise<OpenSource> | undefined;
  #joinableUntil = Number.POSITIVE_INFINITY;

  constructor(source: string, queue: Semaphore, needs: Needs) {
    this.#source = source;
    this.#needs = needs;
    this.#lease = needs.leases.open(source);
    this.#turn = queue.acquire(this.#over.signal);
  }

  get isJoinable(): boolean {
    return !this.#lease.isLost && Date.now() < this.#joinableUntil;
  }

  /** Resolves when the batch's turn has come. */
  join(wanted: HashedJob, signal: AbortSignal): Promise<unknown> {
    this.#jobs.set(wanted, undefined);
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      signal.addEventListener('abort', () => reject(signal.reason), { once: true });
      this.#turn.then(resolve, reject);
    });
  }

  /** Claims the job and looks it up again, since another node may have made it while it waited. */
  async claim(wanted: HashedJob): Promise<Claim> {
    const { files, faults } = this.#needs;
    try {
      const { ours, entries } = await (this.#jobs.get(wanted) ?? this.#claimAllWaiting());
      const entry = entries.find(({ signature }) => signature === wanted.signature);
      const result = entry && (await files.resultOf(entry));
      if (result) return { state: 'already-made', result };
      return ours.has(wanted.signature)
        ? { state: 'ours', lease: this.#lease, broken: entry }
        : { state: 'held-elsewhere' };
    } catch (error) {
      // Without Postgres or the store we cannot remember a thumbnail, but we can still show one.
      faults.report('recording', error, { source: withoutQuery(this.#source) });
      return { state: 'cannot-record' };
    }
  }

  async render(wanted: HashedJob, flight: Flight): Promise<Result> {
    // A purge revokes the lease. A request that comes after it must not get this render of the old bytes.
    this.#lease.whenLost(flight.closeToNewcomers);
    this.#opened ??= this.#open();
    const source = await this.#opened;
    const together = [...this.#jobs.keys()].map(({ job }) => job);
    return this.#needs.jobRenderer.render(wanted, source, together, flight.signal);
  }

  /** True if that was the last job, which ends the batch. */
  leave(wanted: HashedJob): boolean {
    this.#jobs.delete(wanted);
    if (this.#jobs.size > 0) return false;
    this.#over.abort('over');
    this.#turn.then((release) => release(), ignore);
    this.#opened?.then((source) => source.close(), ignore);
    void this.#lease.release();
    return true;
  }

  #claimAllWaiting(): Promise<Claims> {
    const waiting = [...this.#jobs.keys()].filter((job) => !this.#jobs.get(job));
    const signatures = waiting.map(({ signature }) => signature);
    const claims = this.#lease
      .claim(signatures)
      .then(async (ours) => ({ ours, entries: await this.#needs.entries.read(signatures) }));
    for (const job of waiting) this.#jobs.set(job, claims);
    return claims;
  }

  async #open(): Promise<OpenSource> {
    try {
      const source = await this.#needs.jobRenderer.open(this.#source);
      this.#joinableUntil = source.picture instanceof Error ? 0 : Date.now() + JOINABLE_MS;
      return source;
    } catch (error) {
      this.#joinableUntil = 0;
      throw error;
    }
  }
}
