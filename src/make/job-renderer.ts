import type { Limits } from '../config.ts';
import { hasCode, isPermanent, ThumbwellError } from '../errors.ts';
import { isInternal, type Job, type Reason } from '../job/job.ts';
import type { Privacy } from '../job/privacy.ts';
import type { HashedJob } from '../job/signature.ts';
import { type SourceFacts, withoutQuery } from '../job/source.ts';
import { uidFor } from '../job/uid.ts';
import { isTooSlow, tooSlow } from '../render/deadline.ts';
import type { Rendered } from '../render/draw.ts';
import { Picture } from '../render/picture.ts';
import { dataUrlOf, renderPlaceholder } from '../render/placeholder.ts';
import type { Renderer } from '../render/renderer.ts';
import { limitFor, type Result } from '../results/result.ts';
import type { Sources } from '../sources/sources.ts';
import { contentDigestIn } from '../sources/version.ts';
import { secondsSince } from '../support/metrics.ts';
import type { Monitor } from '../support/monitor.ts';
import { withDeadline } from '../support/time.ts';
import type { FailureCache } from './failure-cache.ts';

const EMPTY = { bytes: Buffer.alloc(0), format: 'webp', width: null, height: null } as const;
/** An origin that takes longer than this to send a source counts as slow. */
const SLOW_ORIGIN_MS = 250;
const NO_FACTS = { sourceWidth: null, sourceHeight: null, sourceFrames: null };

interface JobRendererDeps {
  sources: Sources;
  renderer: Renderer;
  failures: FailureCache;
  monitor: Monitor;
  privacy: Privacy;
  namespace: string;
  limits: Limits;
}

/** A source that has been read. */
export interface OpenSource {
  /** The error if its header did not pass. */
  picture: Picture | Error;
  /** Null for bytes that no source holds. */
  version: string | null;
  size: number;
  isUncacheable?: boolean;
  /** Its origin was slow to send it. */
  isSlowOrigin?: boolean;
  /** If `picture` is a master (a reduced copy), the metadata of its original. */
  originalFacts?: SourceFacts;
}

/** Reads a source, and renders jobs from it into results that are not yet recorded. */
export class JobRenderer {
  readonly #deps: JobRendererDeps;

  constructor(deps: JobRendererDeps) {
    this.#deps = deps;
  }

  async open({ job: { source, inPlace }, bytes: given }: HashedJob): Promise<OpenSource> {
    const { sources, renderer, failures } = this.#deps;
    if (inPlace?.sourceless) {
      if (!given)
        throw new ThumbwellError('source_not_found', 'No source holds this picture; it is made when a site sends it');
      return { picture: await renderer.open(given).catch((error: Error) => error), version: null, size: given.length };
    }
    const start = performance.now();
    const { bytes, version, isUncacheable } = await failures.ofSource(source, sources.read(source));
    const isSlowOrigin = performance.now() - start > SLOW_ORIGIN_MS && 'web' in sources.locations.require(source);
    const picture = await failures.ofSource(source, renderer.open(bytes)).catch((error: Error) => error);
    return { picture, version, isUncacheable, isSlowOrigin, size: bytes.length };
  }

  /** `batchJobs` is every job that wants this source now, so that they can share a decode. */
  async render(
    { job, signature }: HashedJob,
    source: OpenSource,
    batchJobs: Job[],
    signal: AbortSignal,
  ): Promise<Result> {
    const { monitor, namespace, privacy, limits } = this.#deps;
    const start = performance.now();
    const draw = (wanted: Job): Promise<Rendered> => drawFrom(source, wanted, batchJobs, signal);
    const outcome = job.inPlace
      ? await this.#inPlace({ job, signature }, job.inPlace, source, signal)
      : await this.#watch({ job, signature }, job.placeholder ? renderPlaceholder(job, draw) : draw(job));
    const declined = typeof outcome === 'string' ? outcome : null;
    const { bytes, format, width, height } = typeof outcome === 'string' ? EMPTY : outcome;
    monitor.metrics.renderSeconds.observe({ format }, secondsSince(start));

    const isUnlisted = isInternal(job) || privacy.covers(job.source);
    const entry = {
      signature,
      uid: uidFor(namespace, signature, bytes, format, isUnlisted),
      contentType: `image/${format}`,
      size: bytes.length,
      width,
      height,
      source: job.source,
      sourceVersion: source.version,
      ...(source.picture instanceof Picture ? source.picture.facts : { ...NO_FACTS, sourceSize: source.size }),
      ...source.originalFacts,
      declined,
      declinedUnder: limitFor(declined, limits),
      dataUrl: job.placeholder ? dataUrlOf({ format, bytes }) : null,
      usedAt: new Date(),
    };
    return { entry, bytes, from: 'unrecorded' };
  }

  /** What cannot be rendered is declined rather than failed, so that it is remembered. */
  async #inPlace(
    wanted: HashedJob,
    inPlace: NonNullable<Job['inPlace']>,
    source: OpenSource,
    signal: AbortSignal,
  ): Promise<Rendered | Reason> {
    if (inPlace.content && source.version && inPlace.content !== contentDigestIn(source.version))
      throw new ThumbwellError('source_not_found', 'The source was replaced before its turn came');
    if (source.isUncacheable) return 'uncacheable';
    try {
      return await this.#watch(
        wanted,
        pictureIn(source).renderInPlace({ ...inPlace, qualities: wanted.job.qualities }, signal),
      );
    } catch (error) {
      if (!isPermanent(error)) throw error;
      if (isTooSlow(error)) return 'timeout';
      return hasCode(error, 'over_limit') ? 'too_large' : 'unreadable';
    }
  }

  #watch<T>({ job, signature }: HashedJob, render: Promise<T>): Promise<T> {
    const { failures, monitor, limits } = this.#deps;
    // sharp cannot stop an AVIF encode, so those who wait have a deadline of their own.
    const timely = withDeadline(render, limits.waitMs + limits.renderMs, tooSlow);
    return failures.ofJob(signature, timely).catch((error: unknown) => {
      if (isTooSlow(error)) monitor.faults.report('render', error, { source: withoutQuery(job.source) });
      throw error;
    });
  }
}

function drawFrom(source: OpenSource, job: Job, batchJobs: Job[], signal: AbortSignal): Promise<Rendered> {
  const { originalFacts } = source;
  if (!originalFacts) return pictureIn(source).render(job, batchJobs, signal);
  return pictureIn(source).renderAsMaster(
    job,
    { width: originalFacts.sourceWidth, height: originalFacts.sourceHeight },
    signal,
  );
}

function pictureIn({ picture }: OpenSource): Picture {
  if (picture instanceof Error) throw picture;
  return picture;
}
