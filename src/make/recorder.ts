import { LRUCache } from 'lru-cache';
import type { Limits } from '../config.ts';
import { isLasting } from '../errors.ts';
import type { Job } from '../job/job.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { Result } from '../results/result.ts';
import type { ResultFiles } from '../results/result-files.ts';
import type { Sweeper } from '../results/sweeper.ts';
import type { Monitor } from '../support/monitor.ts';
import { withDeadline } from '../support/time.ts';
import type { OtherNodes } from './other-nodes.ts';
import type { RecordBatches } from './record-batches.ts';
import type { OurClaim } from './source-batch.ts';

const KEEP_UNRECORDED_MS = 4000; // within the five seconds in which a purge must hold
const UNRECORDED_SHARE_OF_MEMORY = 0.25;

interface Needs {
  files: Pick<ResultFiles, 'write'>;
  records: Pick<RecordBatches, 'record'>;
  writer: Pick<IndexWriter, 'retire'>;
  sweeper: Pick<Sweeper, 'discard'>;
  otherNodes: Pick<OtherNodes, 'recorded'>;
  monitor: Pick<Monitor, 'faults' | 'metrics' | 'log'>;
  limits: Limits;
}

/** Keeps what is rendered. If that fails or takes too long, the caller still gets the result, unrecorded. */
export class Recorder {
  readonly #needs: Needs;
  readonly #unrecorded: LRUCache<string, Result>;
  #stored = 0;

  constructor(needs: Needs) {
    this.#needs = needs;
    this.#unrecorded = new LRUCache({
      maxSize: Math.ceil(needs.limits.memoryBytes * UNRECORDED_SHARE_OF_MEMORY) || 1,
      sizeCalculation: ({ bytes }) => bytes.length || 1,
      ttl: KEEP_UNRECORDED_MS,
    });
  }

  /** How many results this process has stored. */
  get stored(): number {
    return this.#stored;
  }

  async renderAndRecord({ job }: HashedJob, render: () => Promise<Result>, claim: OurClaim): Promise<Result> {
    const rendered = await render().catch(async (error: unknown) => {
      // After a failure that may pass, the broken entry stays, so that `verify` still finds it.
      if (claim.broken && isLasting(error)) await this.#survive(job, this.#retireBroken(claim.broken, job));
      throw error;
    });
    return this.#count(job, (await this.#survive(job, this.#record(rendered, job, claim))) ?? rendered);
  }

  /** For a job that cannot even be claimed. Its result is kept for a moment, so that not every request renders it. */
  async renderUnrecorded({ job, signature }: HashedJob, render: () => Promise<Result>): Promise<Result> {
    const recent = this.#unrecorded.get(signature);
    if (recent) return recent;
    const start = performance.now(); // a purge may come as soon as the source has been read
    const rendered = await render();
    this.#unrecorded.set(signature, rendered, { start });
    return this.#count(job, rendered);
  }

  /** File, then row, then Memcached. */
  async #record(rendered: Result, job: Job, { lease, broken }: OurClaim): Promise<Result | undefined> {
    const { files, records, sweeper, otherNodes } = this.#needs;
    const { entry, bytes } = rendered;
    await files.write(entry.uid, bytes);
    if (broken) await this.#retireBroken(broken, job);
    if (await records.record({ entry, job, lease })) return { ...rendered, from: 'stored' };

    // We lost the claim: to a purge, or to a node that thought us dead and whose entry we adopt.
    await sweeper.discard([entry]);
    return otherNodes.recorded(entry.signature);
  }

  /** Its job is kept, so that its stored URL still works if the new file gets another name. */
  async #retireBroken(broken: Entry, { source }: Job): Promise<void> {
    const { monitor, writer } = this.#needs;
    monitor.faults.report('stored_file', new Error(`${broken.uid} was lost`), { source: withoutQuery(source) });
    await writer.retire([broken], { keepJob: true, keepFileSeconds: 0 });
  }

  #survive<T>({ source }: Job, work: Promise<T>): Promise<T | undefined> {
    const { monitor, limits } = this.#needs;
    const late = (): Error => new Error('It took longer than limits.storageMs and limits.databaseMs together');
    const timely = withDeadline(work, limits.storageMs + limits.databaseMs, late);
    return monitor.faults.survive('recording', timely, { source: withoutQuery(source) });
  }

  #count({ source }: Job, result: Result): Result {
    const { metrics, log } = this.#needs.monitor;
    const { signature, size } = result.entry;
    const outcome = result.from === 'stored' ? 'stored' : 'unrecorded';
    if (outcome === 'stored') this.#stored += 1;
    metrics.renders.inc({ outcome });
    log.info({ source: withoutQuery(source), signature, bytes: size, outcome }, 'Rendered');
    return result;
  }
}
