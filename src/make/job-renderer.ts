import type { Limits } from '../config.ts';
import type { Job } from '../job/job.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import { uidFor } from '../job/uid.ts';
import { isTooSlow, tooSlow } from '../render/deadline.ts';
import type { Picture } from '../render/picture.ts';
import type { Renderer } from '../render/renderer.ts';
import type { Result } from '../results/result.ts';
import type { Sources } from '../sources/sources.ts';
import { secondsSince } from '../support/metrics.ts';
import type { Monitor } from '../support/monitor.ts';
import { withDeadline } from '../support/time.ts';
import type { Backfill } from './backfill.ts';
import type { Failures } from './failures.ts';

interface Needs {
  sources: Pick<Sources, 'read'>;
  renderer: Pick<Renderer, 'open'>;
  failures: Failures;
  backfill: Pick<Backfill, 'note'>;
  monitor: Pick<Monitor, 'faults' | 'metrics'>;
  namespace: string;
  limits: Limits;
}

/** A source that has been read, and whose header has passed the limits. */
export interface OpenSource {
  picture: Picture;
  version: string;
  /** Called when no job needs it any more. */
  close(): void;
}

/** Reads a source, and renders jobs from it into results that are not yet recorded. */
export class JobRenderer {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  open(source: string): Promise<OpenSource> {
    return this.#needs.failures.ofSource(source, this.#open(source));
  }

  /** `together` is every job that wants this source now, so that they can share a decode. */
  async render(
    { job, signature }: HashedJob,
    source: OpenSource,
    together: Job[],
    signal: AbortSignal,
  ): Promise<Result> {
    const { failures, monitor, namespace, limits } = this.#needs;
    const start = performance.now();
    // sharp cannot stop an AVIF encode, so those who wait have a deadline of their own.
    const timely = withDeadline(source.picture.render(job, together, signal), limits.waitMs + limits.renderMs, tooSlow);
    const { bytes, format, width, height } = await failures.ofJob(signature, timely).catch((error: unknown) => {
      if (isTooSlow(error)) monitor.faults.report('render', error, { source: withoutQuery(job.source) });
      throw error;
    });
    monitor.metrics.renderSeconds.observe({ format }, secondsSince(start));

    const entry = {
      signature,
      uid: uidFor(namespace, signature, bytes, format),
      contentType: `image/${format}`,
      size: bytes.length,
      width,
      height,
      source: job.source,
      sourceVersion: source.version,
      ...source.picture.facts,
      usedAt: new Date(),
    };
    return { entry, bytes, from: 'unrecorded' };
  }

  async #open(source: string): Promise<OpenSource> {
    const { bytes, version, release } = await this.#needs.sources.read(source);
    const picture = await this.#needs.renderer.open(bytes);
    this.#needs.backfill.note(source, version, picture.facts);
    return { picture, version, close: () => picture.isIdle && release() };
  }
}
