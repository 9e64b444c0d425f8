import { hashed } from '../job/signature.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import { masterJob, startsByScaling } from '../render/master.ts';
import { ignore } from '../support/time.ts';
import { Batch, type RenderOutcome, type RenderRequest } from './batch.ts';
import type { Claim, Claims } from './claims.ts';
import type { JobRenderer, OpenSource } from './job-renderer.ts';
import type { Masters } from './masters.ts';
import type { Recorder } from './recorder.ts';
import type { Scheduler } from './scheduler.ts';

/** How long after a read other jobs may still join, and use its bytes. */
const FRESH_MS = 1000;

interface SourceWorkDeps {
  scheduler: Scheduler;
  leases: Leases;
  claims: Claims;
  masters: Masters;
  jobRenderer: JobRenderer;
  recorder: Recorder;
  closing: AbortSignal;
}

/** What the jobs of a batch share. Each is read at most once. */
interface Shared {
  batch: Batch;
  startedAt: number;
  masterEntry?: Entry | Promise<Entry | undefined>;
  master?: Promise<OpenSource | undefined>;
  original?: Promise<OpenSource>;
}

/** Makes jobs, source by source. Those that want one source at about the same time share a turn, a lease and a read. */
export class SourceWork {
  readonly #deps: SourceWorkDeps;
  readonly #latest = new Map<string, Batch>();

  constructor(deps: SourceWorkDeps) {
    this.#deps = deps;
  }

  async make(order: RenderRequest): Promise<RenderOutcome> {
    order.signal.throwIfAborted();
    const { source, inPlace } = order.job;
    // A job that brings its own bytes has nothing to share.
    const key = inPlace?.sourceless ? order.signature : `source ${source}`;
    const latest = this.#latest.get(key);
    if (latest?.isOpen) return latest.add(order);

    const batch = new Batch(source);
    this.#latest.set(key, batch);
    const outcome = batch.add(order);
    this.#deps.scheduler
      .inTurn(source, batch.signal, () => this.#workOn(batch))
      .catch(ignore) // every order left before the turn came
      .finally(() => this.#latest.get(key) === batch && this.#latest.delete(key));
    return outcome;
  }

  /** Never fails: each order's failure is its own outcome. */
  async #workOn(batch: Batch): Promise<void> {
    const { leases, claims, masters } = this.#deps;
    // The lease is taken before the read, so a purge that comes after the read always finds it, and revokes it.
    const lease = leases.open(batch.source);
    lease.whenLost(() => batch.closeWithFlights());
    const shared: Shared = { batch, startedAt: performance.now() };

    for await (const orders of batch.arrivals()) {
      // This comes before the query. The other way round, a master that is recorded in between would be missed by both.
      const masterOnItsWay = masters.onItsWay(batch.source);
      const { claimed, master } = await claims.take(lease, batch.source, orders);
      shared.masterEntry ??= master ?? masterOnItsWay;
      for (const [order, claim] of claimed) {
        // The lease lasts as long as the slowest job of the batch, and this one may be asked for again before that.
        const outcome = this.#finish(order, claim, shared).finally(() => lease.giveUp(order.signature));
        batch.settle(order, outcome);
      }
    }
    void lease.release();
  }

  async #finish(order: RenderRequest, claim: Claim, shared: Shared): Promise<RenderOutcome> {
    const [{ jobRenderer, recorder }, { batch }] = [this.#deps, shared];
    if (claim.state === 'held-elsewhere') return claim.state;
    const made = claim.state === 'already-made' ? claim.result : recorder.recentlyUnrecorded(order, claim);
    if (made) return made;
    try {
      const source = (await this.#openMaster(order, shared)) ?? (await this.#openOriginal(order, shared));
      batch.closeIn(FRESH_MS);
      this.#orderMasterIfSlow(order, source, batch);
      const rendered = await jobRenderer.render(order, source, batch.jobs, order.signal);
      this.#orderMasterIfSlow(order, source, batch); // only a render tells whether a PNG is a photograph
      return await recorder.record(order, rendered, claim, shared.startedAt);
    } catch (error) {
      batch.closeIn(0); // the source may be at fault, and be mended before the next job comes
      await recorder.noteFailure(order, claim, error);
      throw error;
    }
  }

  /** Undefined if no master suits the job, or if the original is being read anyway. */
  async #openMaster({ job }: RenderRequest, shared: Shared): Promise<OpenSource | undefined> {
    const { masters } = this.#deps;
    const entry = !shared.original && startsByScaling(job) && (await shared.masterEntry);
    if (!entry || !masters.suits(job, entry)) return undefined;
    shared.master ??= masters.open(entry);
    return shared.master;
  }

  #openOriginal(order: RenderRequest, shared: Shared): Promise<OpenSource> {
    shared.original ??= this.#deps.jobRenderer.open(order);
    return shared.original;
  }

  /** It is one more order of the batch, for which nobody waits. If it exists, its claim finds that out. */
  #orderMasterIfSlow({ job }: RenderRequest, source: OpenSource, batch: Batch): void {
    const { masters, closing } = this.#deps;
    if (!startsByScaling(job) || !masters.isWantedFor(job.source, source)) return;
    const order = { ...hashed(masterJob(job.source)), signal: closing, closeToNewcomers: ignore };
    masters.expect(job.source, batch.add(order));
  }
}
