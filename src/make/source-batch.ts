import type { HashedJob } from '../job/signature.ts';
import { hashed } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Lease } from '../lookup/postgres/lease.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import { masterJob, startsByScaling } from '../render/master.ts';
import type { Result } from '../results/result.ts';
import type { ResultFiles } from '../results/result-files.ts';
import type { Places } from '../sources/places.ts';
import type { Faults } from '../support/faults.ts';
import type { Semaphore } from '../support/semaphore.ts';
import { ignore } from '../support/time.ts';
import type { Flight, Flights } from './flights.ts';
import type { JobRenderer } from './job-renderer.ts';
import type { Masters } from './masters.ts';
import { SharedRead } from './shared-read.ts';

export interface BatchNeeds {
  leases: Pick<Leases, 'open'>;
  /** Asks Postgres. The calls of one tick share a statement, so it may give more than was asked for. */
  readEntries(signatures: string[]): Promise<Entry[]>;
  files: Pick<ResultFiles, 'sharedResultOf'>;
  places: Pick<Places, 'nameOf'>;
  jobRenderer: JobRenderer;
  masters: Masters;
  flights: Pick<Flights<Result>, 'watch'>;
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

/**
 * The jobs that want one source at about the same time. They share a place in the queue, a lease and one read.
 * Each job calls `join`, `claim`, perhaps `render`, and `leave`.
 *
 * The lease is taken before the read, so a purge that comes after the read always finds it.
 */
export class SourceBatch {
  readonly #source: string;
  readonly #needs: BatchNeeds;
  /** The jobs that have joined and not yet left. Each has its claim, once that has been asked for. */
  readonly #jobs = new Map<HashedJob, Promise<Claims> | undefined>();
  readonly #over = new AbortController();
  /** Resolves when our turn has come, with the function that ends it. */
  readonly #turn: Promise<() => void>;
  readonly #lease: Lease;
  readonly #read: SharedRead;
  readonly #masterJob: HashedJob;
  /** Looked for along with the first claim. */
  #masterEntry: Promise<Entry | undefined> | undefined;

  constructor(source: string, queue: Semaphore, needs: BatchNeeds) {
    this.#source = source;
    this.#needs = needs;
    this.#lease = needs.leases.open(source);
    this.#read = new SharedRead(source, needs);
    this.#masterJob = hashed(masterJob(source));
    this.#turn = queue.acquire(this.#over.signal);
  }

  get isJoinable(): boolean {
    return !this.#lease.isLost && this.#read.isFresh;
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
      const result = entry && (await files.sharedResultOf(entry));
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

  /** `makeMaster` is called if the source turns out to be slow, while a job can still join this batch and share its read. */
  async render(wanted: HashedJob, flight: Flight, makeMaster: (master: HashedJob) => void): Promise<Result> {
    // A purge revokes the lease. A request that comes after it must not get this render of the old bytes.
    this.#lease.whenLost(flight.closeToNewcomers);
    const source = await this.#read.openFor(wanted.job, this.#masterEntry);
    if (source.deservesMaster && startsByScaling(wanted.job)) makeMaster(this.#masterJob);
    const together = [...this.#jobs.keys()].map(({ job }) => job);
    return this.#needs.jobRenderer.render(wanted, source, together, flight.signal);
  }

  /** True if that was the last job, which ends the batch. */
  leave(wanted: HashedJob): boolean {
    this.#jobs.delete(wanted);
    if (this.#jobs.size > 0) return false;
    this.#over.abort('over');
    this.#turn.then((release) => release(), ignore);
    this.#read.close();
    void this.#lease.release();
    return true;
  }

  /** The first job to ask claims for all the others, so that a batch costs two statements whatever its size. */
  #claimAllWaiting(): Promise<Claims> {
    const waiting = [...this.#jobs.keys()].filter((job) => !this.#jobs.get(job));
    const claims = this.#claimAndLookUp(waiting.map(({ signature }) => signature));
    for (const job of waiting) this.#jobs.set(job, claims);
    this.#masterEntry ??= this.#findMaster(claims).catch(ignore); // the claim and the flight each pass on their own failure
    return claims;
  }

  async #claimAndLookUp(signatures: string[]): Promise<Claims> {
    const ours = await this.#lease.claim(signatures);
    return { ours, entries: await this.#needs.readEntries([...signatures, this.#masterJob.signature]) };
  }

  /** In Postgres, or else in a render that is under way here. That is watched first, in case it ends in between. */
  async #findMaster(claims: Promise<Claims>): Promise<Entry | undefined> {
    const { signature } = this.#masterJob;
    const beingMade = this.#needs.flights.watch(signature);
    return (await claims).entries.find((entry) => entry.signature === signature) ?? (await beingMade)?.entry;
  }
}
