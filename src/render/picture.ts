import type { Sharp } from 'sharp';
import type { Config } from '../config.ts';
import { hasCode, ThumbwellError } from '../errors.ts';
import type { Format, Job } from '../job/job.ts';
import { ignore } from '../support/time.ts';
import { Deadline, tooSlow } from './deadline.ts';
import type { Decoder } from './decoder.ts';
import { backgroundOf, canAnimate, encode, outputFormat } from './encode.ts';
import { operationsFor, type Size } from './geometry.ts';
import { damaged, type Header } from './header.ts';
import type { Pixels, Raster } from './raster.ts';
import { realise, transform } from './transform.ts';

// A shared decode is held until its last job ends, so it must be small: at most 32 MB.
const MAX_SHARED_PIXELS = 8e6;

export interface Rendered extends Size {
  bytes: Buffer;
  format: Format;
}

export interface RenderPool extends Pick<Config, 'limits' | 'processors'> {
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

  /** Whether sharp has finished with the source's bytes. A render that nobody waits for any more may still be at it. */
  get isIdle(): boolean {
    return this.#running === 0;
  }

  /** `wanted` is every job that wants this picture now. */
  async render(job: Job, wanted: Job[] = [], signal?: AbortSignal): Promise<Rendered> {
    const { header } = this;
    const isAnimated = header.animation && job.frame === undefined && canAnimate(outputFormat(job, header));
    const frames = isAnimated ? header.pages : 1;

    const shared = await this.#sharedDecode(job, wanted, signal);
    const blame = (error: unknown): Promise<never> => this.#blame(error, job.frame, frames);
    if (shared) return this.#onCore(area(shared), () => this.#draw(job, shared, header).catch(blame), signal);

    const work = async (): Promise<Rendered> => {
      const source = await this.#decoder.open(job.frame, frames);
      return this.#draw(job, source, source);
    };
    return this.#onCore(area(header) * frames, () => work().catch(blame), signal);
  }

  async #draw(job: Job, start: Raster, sourceSize: Size): Promise<Rendered> {
    const format = outputFormat(job, this.header);
    const background = `#${backgroundOf(job, format)}`;
    const context = {
      ...this.#pool,
      background,
      isDrawing: this.header.format === 'svg',
      deadline: new Deadline(this.#pool.limits.renderMs),
    };

    const raster = await transform(start, sourceSize, job.steps, context);
    // Raw pixels are always in colour; on a grey source, sharp would turn the background grey.
    const image = (job.background ? await realise(raster, context) : raster).open();
    if (background.length === '#rrggbb'.length) image.flatten({ background });

    const animation = raster.frames > 1 ? this.header.animation : undefined;
    const bytes = await context.deadline.limit(encode(image, format, job.quality, animation)).toBuffer();
    return { bytes, format, width: raster.width, height: raster.height };
  }

  /** The source at the largest size that any job wants. Undefined if `job` is better off, or left, on its own. */
  async #sharedDecode(job: Job, wanted: Job[], signal?: AbortSignal): Promise<Pixels | undefined> {
    const own = this.#shareableSize(job);
    if (!own) return undefined;
    const sizes = this.#shared ? [] : wanted.flatMap((other) => this.#shareableSize(other) ?? []);
    const size = {
      width: Math.max(...sizes.map(({ width }) => width)),
      height: Math.max(...sizes.map(({ height }) => height)),
    };
    if (sizes.length > 1 && area(size) <= MAX_SHARED_PIXELS) {
      const decode = async (): Promise<Pixels> => {
        const source = await this.#decoder.open(undefined, 1);
        const open = (): Sharp => source.open().resize(size.width, size.height, { fit: 'fill' });
        return realise({ ...size, frames: 1, open }, { deadline: new Deadline(this.#pool.limits.renderMs) });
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
      return new Deadline(this.#pool.limits.renderMs).limit(source).raw().toBuffer();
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
