import type { Limits } from '../config.ts';
import { hasCode, isLasting, ThumbwellError } from '../errors.ts';
import type { Job, Reason } from '../job/job.ts';
import type { Privacy } from '../job/privacy.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import { uidFor } from '../job/uid.ts';
import { isTooSlow, tooSlow } from '../render/deadline.ts';
import { Picture, type Rendered } from '../render/picture.ts';
import { dataUrlOf, renderPlaceholder } from '../render/placeholder.ts';
import type { Renderer } from '../render/renderer.ts';
import type { Result } from '../results/result.ts';
import type { Sources } from '../sources/sources.ts';
import { contentIn } from '../sources/version.ts';
import { secondsSince } from '../support/metrics.ts';
import type { Monitor } from '../support/monitor.ts';
import { withDeadline } from '../support/time.ts';
import type { Backfill } from './backfill.ts';
import type { Failures } from './failures.ts';

const EMPTY = { bytes: Buffer.alloc(0), format: 'webp', width: null, height: null } as const;
const NO_FACTS = { sourceWidth: null, sourceHeight: null, sourceFrames: null };

interface Needs {
  sources: Pick<Sources, 'read'>;
  renderer: Pick<Renderer, 'open'>;
  failures: Failures;
  backfill: Pick<Backfill, 'note'>;
  monitor: Pick<Monitor, 'faults' | 'metrics'>;
  privacy: Privacy;
  namespace: string;
  limits: Limits;
}

/** A source that has been read. */
export interface OpenSource {
  /** The error if its header did not pass. */
  picture: Picture | Error;
  version: string;
  size: number;
  isUncacheable: boolean;
  /** Called when no job needs it any more. */
  close(): void;
}

/** Reads a source, and renders jobs from it into results that are not yet recorded. */
export class JobRenderer {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  async open(source: string): Promise<OpenSource> {
    const { sources, renderer, failures, backfill } = this.#needs;
    const { bytes, version, isUncacheable, release } = await failures.ofSource(source, sources.read(source));
    const picture = await failures.ofSource(source, renderer.open(bytes)).catch((error: Error) => error);
    if (picture instanceof Picture) backfill.note(source, version, picture.facts);
    const close = (): unknown => (picture instanceof Error || picture.isIdle) && release();
    return { picture, version, isUncacheable, size: bytes.length, close };
  }

  /** `together` is every job that wants this source now, so that they can share a decode. */
  async render(
    { job, signature }: HashedJob,
    source: OpenSource,
    together: Job[],
    signal: AbortSignal,
  ): Promise<Result> {
    const { monitor, namespace, privacy } = this.#needs;
    const start = performance.now();
    const outcome = job.inPlace
      ? await this.#inPlace({ job, signature }, job.inPlace, source, signal)
      : await this.#watch(
          { job, signature },
          job.placeholder
            ? renderPlaceholder(pictureIn(source), job, signal)
            : pictureIn(source).render(job, together, signal),
        );
    const declined = typeof outcome === 'string' ? outcome : null;
    const { bytes, format, width, height } = typeof outcome === 'string' ? EMPTY : outcome;
    monitor.metrics.renderSeconds.observe({ format }, secondsSince(start));

    const isInternal = Boolean(job.inPlace || job.placeholder) || privacy.covers(job.source);
    const entry = {
      signature,
      uid: uidFor(namespace, signature, bytes, format, isInternal),
      contentType: `image/${format}`,
      size: bytes.length,
      width,
      height,
      source: job.source,
      sourceVersion: source.version,
      ...(source.picture instanceof Picture ? source.picture.facts : { ...NO_FACTS, sourceSize: source.size }),
      declined,
      dataUrl: job.placeholder ? dataUrlOf({ format, bytes }) : null,
      usedAt: new Date(),
    };
    return { entry, bytes, from: 'unrecorded' };
  }

  /** What cannot be rendered is declined rather than failed, so that it is remembered. */
  async #inPlace(
    wanted: HashedJob,
    { formats, content }: NonNullable<Job['inPlace']>,
    source: OpenSource,
    signal: AbortSignal,
  ): Promise<Rendered | Reason> {
    if (content && content !== contentIn(source.version))
      throw new ThumbwellError('source_not_found', 'The source was replaced before its turn came');
    if (source.isUncacheable) return 'uncacheable';
    try {
      return await this.#watch(wanted, pictureIn(source).renderInPlace(formats, signal));
    } catch (error) {
      if (!isLasting(error)) throw error;
      return hasCode(error, 'over_limit') ? 'too_large' : 'unreadable';
    }
  }

  #watch<T>({ job, signature }: HashedJob, render: Promise<T>): Promise<T> {
    const { failures, monitor, limits } = this.#needs;
    // sharp cannot stop an AVIF encode, so those who wait have a deadline of their own.
    const timely = withDeadline(render, limits.waitMs + limits.renderMs, tooSlow);
    return failures.ofJob(signature, timely).catch((error: unknown) => {
      if (isTooSlow(error)) monitor.faults.report('render', error, { source: withoutQuery(job.source) });
      throw error;
    });
  }
}

function pictureIn({ picture }: OpenSource): Picture {
  if (picture instanceof Error) throw picture;
  return picture;
}
