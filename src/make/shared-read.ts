import type { Job } from '../job/job.ts';
import type { Entry } from '../lookup/entry.ts';
import { startsByScaling } from '../render/master.ts';
import { ignore } from '../support/time.ts';
import type { JobRenderer, OpenSource } from './job-renderer.ts';
import type { Masters } from './masters.ts';

/** How long after a read other jobs may still use its bytes. A job that comes later gets newer ones. */
const FRESH_MS = 1000;

interface Needs {
  jobRenderer: Pick<JobRenderer, 'open'>;
  masters: Masters;
}

/** Reads a source at most once for all the jobs of a batch. A job that its master will do for gets that instead. */
export class SharedRead {
  readonly #name: string;
  readonly #needs: Needs;
  #source: Promise<OpenSource> | undefined;
  #master: Promise<OpenSource | undefined> | undefined;
  /** There is no limit until something has been read. */
  #freshUntil = Number.POSITIVE_INFINITY;

  constructor(source: string, needs: Needs) {
    this.#name = source;
    this.#needs = needs;
  }

  /** Whether a job that comes now may share this read. A read that failed is shared with no newcomer. */
  get isFresh(): boolean {
    return Date.now() < this.#freshUntil;
  }

  async openFor(job: Job, masterEntry: Promise<Entry | undefined> | undefined): Promise<OpenSource> {
    // Once the source itself has been read, the slow part is over.
    const entry = !this.#source && startsByScaling(job) ? await masterEntry : undefined;
    const standIn = entry && this.#needs.masters.suits(job, entry) ? await this.#fromMaster(entry) : undefined;
    return standIn ?? this.#fromSource();
  }

  close(): void {
    this.#source?.then((source) => source.close(), ignore);
  }

  async #fromMaster(entry: Entry): Promise<OpenSource | undefined> {
    this.#master ??= this.#needs.masters.open(entry);
    const master = await this.#master;
    if (master) this.#expireIn(FRESH_MS);
    return master;
  }

  async #fromSource(): Promise<OpenSource> {
    this.#source ??= this.#needs.jobRenderer.open(this.#name);
    const source = await this.#source.catch(ignore);
    this.#expireIn(!source || source.picture instanceof Error ? 0 : FRESH_MS);
    return this.#source;
  }

  #expireIn(ms: number): void {
    this.#freshUntil = Math.min(this.#freshUntil, Date.now() + ms);
  }
}
