import type { Sharp } from 'sharp';
import type { Config } from '../config.ts';
import { hasCode, ThumbwellError } from '../errors.ts';
import type { Job, ModernFormat, Reason } from '../job/job.ts';
import type { SourceFacts } from '../job/source.ts';
import { ignore } from '../support/time.ts';
import { Deadline, tooSlow } from './deadline.ts';
import type { Decoder } from './decoder.ts';
import { type Encoded, encode } from './encoding/encode.ts';
import type { Finish } from './encoding/encoder.ts';
import { encodeInPlace } from './encoding/in-place.ts';
import { backgroundOf, canAnimate, outputFormat } from './encoding/output-format.ts';
import { survey } from './encoding/survey.ts';
import { changeBy, operationsFor, type Size } from './geometry.ts';
import { damaged, type Header } from './header.ts';
import { noticeIn } from './notice.ts';
import { cellOf } from './pixel-art.ts';
import { Pixels, type Raster } from './raster.ts';
import { checkResult, realise, transform } from './transform.ts';

// A shared decode is held until its last job ends, so it must be small: at most 32 MB.
const MAX_SHARED_PIXELS = 8e6;
const MAX_SURVEYED_PIXELS = 32e6;

export interface Rendered extends Size, Encoded {}

export interface RenderPool extends Pick<Config, 'limits' | 'processors' | 'keepCopyright'> {
  /** Runs `work` when a core is free, and that many pixels of the budget. `signal` ends the wait, not the work. */
  onCore<T>(pixels: number, work: () => Promise<T>, signal?: AbortSignal): Promise<T>;
}

/** A source whose header has passed the limits. Jobs that want it at the same time share one decode. */
export class Picture {
  readonly header: Header;
  readonly #decoder: Decoder;
  readonly #pool: RenderPool;
  #shared: { size: Size; pixels: Promise<Pixels | undefined> } | undefined;
  #running = 0;

  constructor(decoder: Decoder, pool: RenderPool) {
    this.header = decoder.header;
    this.#decoder = decoder;
    this.#pool = pool;
  }

  /** What entries record of their source. */
  get facts(): SourceFacts {
    const { header, input } = this.#decoder;
    const sourceFrames = header.animation ? header.pages : input.isSequence ? 2 : 1;
    return { sourceSize: input.size, sourceWidth: header.width, sourceHeight: header.height, sourceFrames };
  }

  /** Whether sharp has finished with the source's bytes. A render that nobody waits for any more may still be at it. */
  get isIdle(): boolean {
    return this.#running === 0;
  }

  /** `wanted` is every job that wants this picture now. */
  async render(job: Job, wanted: Job[] = [], signal?: AbortSignal): Promise<Rendered> {
    const { header } = this;
    const isAnimated =
      header.animation && job.frame === undefined && !job.placeholder && canAnimate(outputFormat(job, header));
    const frames = isAnimated ? header.pages : 1;

    const blame = (error: unknown): Promise<never> => this.#blame(error, job.frame, frames);
    const shared = await this.#sharedDecode(job, wanted, signal);
    if (shared) return this.#onCore(area(shared), () => this.#draw(job, shared, header).catch(blame), signal);

    const work = async (): Promise<Rendered> => {
      const source = await this.#decoder.open(job.frame, frames);
      const isSurveyed = this.#mayBeGraphic && area(source) * frames <= MAX_SURVEYED_PIXELS;
      return this.#draw(job, isSurveyed ? await realise(source, this.#newFinish()) : source, source);
    };
    const pixels = header.format === 'svg' ? Math.min(area(header), MAX_SHARED_PIXELS) : area(header) * frames;
    return this.#onCore(pixels, () => work().catch(blame), signal);
  }

  /** For a picture that is the master of a source of this size. */
  renderAsMaster(job: Job, sourceSize: Size, signal?: AbortSignal): Promise<Rendered> {
    const work = async (): Promise<Rendered> => this.#draw(job, await this.#decoder.open(undefined, 1), sourceSize);
    return this.#onCore(
      area(this.header),
      () => work().catch((error: unknown) => this.#blame(error, undefined, 1)),
      signal,
    );
  }

  /** For `optimize()`. */
  async renderInPlace(formats: ModernFormat[], signal?: AbortSignal): Promise<Rendered | Reason> {
    const { header } = this;
    const frames = header.animation ? header.pages : 1;
    checkResult(header, this.#pool.limits);
    const work = (): Promise<Encoded | Reason> =>
      encodeInPlace(this.#decoder, formats, this.#newFinish()).catch((error: unknown) =>
        this.#blame(error, undefined, frames),
      );
    const encoded = await this.#onCore(area(header) * frames, work, signal);
    return typeof encoded === 'string' ? encoded : { ...encoded, width: header.width, height: header.height };
  }

  /** Such a source is decoded whole and judged before it is scaled, since scaling makes anything look like a photograph. */
  get #mayBeGraphic(): boolean {
    return !this.header.isLossy && this.header.format !== 'svg';
  }

  async #draw(job: Job, start: Raster, sourceSize: Size): Promise<Rendered> {
    const { header, input } = this.#decoder;
    const background = `#${backgroundOf(job, outputFormat(job, header))}`;
    const sourceSurvey =
      this.#mayBeGraphic && start instanceof Pixels && start.width === sourceSize.width ? survey(start) : undefined;
    const finish = { ...this.#newFinish(), ...(job.placeholder && { notice: undefined }) };
    const context = {
      ...this.#pool,
      deadline: finish.deadline,
      background,
      isDrawing: header.format === 'svg',
      cell: sourceSurvey && start instanceof Pixels && job.steps.length > 0 ? cellOf(start, sourceSurvey) : undefined,
    };
    const drawn = await transform(start, sourceSize, job.steps, context);
    // Raw pixels are always in colour; on a grey source, sharp would turn the background grey.
    const { open, width, height, frames } = job.background ? await realise(drawn, context) : drawn;
    const isFlattened = background.length === '#rrggbb'.length;
    const raster = { width, height, frames, open: () => (isFlattened ? open().flatten({ background }) : open()) };
    const change = changeBy(job.steps, sourceSize, context.isDrawing);
    return { ...(await encode({ job, raster, change, input, header, sourceSurvey, finish })), width, height };
  }

  /** The source at the largest size that any job wants. Undefined if `job` is better off, or left, on its own. */
  async #sharedDecode(job: Job, wanted: Job[], signal?: AbortSignal): Promise<Pixels | undefined> {
    const own = this.#shareableSize(job);
    if (!own) return undefined;
    const sizes = this.#shared ? [] : wanted.flatMap((other) => this.#shareableSize(other) ?? []);
    const largest = {
      width: Math.max(...sizes.map(({ width }) => width)),
      height: Math.max(...sizes.map(({ height }) => height)),
    };
    const size =
      this.#mayBeGraphic && area(this.header) <= MAX_SHARED_PIXELS
        ? { width: this.header.width, height: this.header.height }
        : largest;
    if (sizes.length > 1 && area(size) <= MAX_SHARED_PIXELS) {
      const decode = async (): Promise<Pixels> => {
        const source = await this.#decoder.open(undefined, 1);
        const open = (): Sharp => source.open().resize(size.width, size.height, { fit: 'fill' });
        return realise({ ...size, frames: 1, open }, this.#newFinish());
      };
      // If this fails, or its requester leaves, each job tries by itself and meets its own error.
      this.#shared = { size, pixels: this.#onCore(area(this.header), decode, signal).catch(ignore) };
    }
    return this.#shared && fitsIn(own, this.#shared.size) ? this.#shared.pixels : undefined;
  }

  #shareableSize({ steps: [first], frame }: Job): Size | undefined {
    const { header } = this;
    if (first?.op !== 'resize' || frame !== undefined || header.animation || header.format === 'svg') return undefined;
    const [scale] = operationsFor(first, header, false);
    return scale?.op === 'scale' && fitsIn(scale, header) && area(scale) <= MAX_SHARED_PIXELS ? scale : undefined;
  }

  /** Its deadline starts now. */
  #newFinish(): Finish {
    const [{ limits, keepCopyright }, { animation, metadata }] = [this.#pool, this.header];
    return {
      deadline: new Deadline(limits.renderMs),
      animation,
      notice: keepCopyright && metadata ? noticeIn(metadata) : undefined,
    };
  }

  async #onCore<T>(pixels: number, work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    this.#running += 1;
    try {
      return await this.#pool.onCore(pixels, work, signal);
    } finally {
      this.#running -= 1;
    }
  }

  /** sharp's errors do not say whose fault they are. The source is at fault if it does not decode by itself. */
  async #blame(error: unknown, page: number | undefined, frames: number): Promise<never> {
    if (hasCode(error, 'bad_setting')) throw new ThumbwellError('unsupported_format', error.message);
    if (error instanceof ThumbwellError) throw error;
    const message = error instanceof Error ? error.message : '';
    if (Object(error).name === 'AbortError' || /^timeout:/m.test(message)) throw tooSlow();
    if (/too large for the \w+ format/.test(message)) throw new ThumbwellError('over_limit', message);

    const decodes = async (): Promise<unknown> => {
      const source = (await this.#decoder.open(page, frames)).open().resize(8, 8, { fit: 'fill' });
      return this.#newFinish().deadline.limit(source).raw().toBuffer();
    };
    const isDamaged = !/out of memory|allocation failed/i.test(message) && !(await decodes().catch(ignore));
    if (isDamaged) throw damaged(this.header.format, error);
    throw new ThumbwellError('internal', 'The render failed; the log has the reason', error);
  }
}

function area({ width, height }: Size): number {
  return width * height;
}

function fitsIn(inner: Size, outer: Size): boolean {
  return inner.width <= outer.width && inner.height <= outer.height;
}
