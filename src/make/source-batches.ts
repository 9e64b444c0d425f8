import type { HashedJob } from '../job/signature.ts';
import { Lanes } from '../support/lanes.ts';
import { type BatchNeeds, SourceBatch } from './source-batch.ts';

/** The queue of renders. It is ordered by source, and only a batch whose turn has come holds any bytes. */
export class SourceBatches {
  readonly #needs: BatchNeeds;
  readonly #latest = new Map<string, SourceBatch>();
  /** Each origin queues apart, so that one that hangs holds up no other, nor the source location. */
  readonly #queues: Lanes;

  constructor(needs: BatchNeeds) {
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
