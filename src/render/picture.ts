import type { Sharp } from 'sharp';
import type { Config } from '../config.ts';
import type { Job, ModernFormat, Reason } from '../job/job.ts';
import type { SourceFacts } from '../job/source.ts';
import { ignore } from '../support/time.ts';
import { blame } from './blame.ts';
import type { Decoder } from './decoder.ts';
import { draw, finishFor, mayBeGraphic, type Rendered, type Start } from './draw.ts';
import type { Encoded } from './encoding/encode.ts';
import { encodeInPlace } from './encoding/in-place.ts';
import { canAnimate, outputFormat } from './encoding/output-format.ts';
import { operationsFor, type Size } from './geometry.ts';
import type { Header } from './header.ts';
import type { Pixels, Raster } from './raster.ts';
import { checkResult, realise } from './transform.ts';

// A shared decode is held until its last job ends, so it must be small: at most 32 MB.
const MAX_SHARED_PIXELS = 8e6;
const MAX_SURVEYED_PIXELS = 32e6;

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

    const shared = await this.#sharedDecode(job, wanted, signal);
    if (shared)
      return this.#onCore(area(shared), () => this.#draw(job, { raster: shared, sourceSize: header }), signal);

    const work = async (): Promise<Rendered> => {
      const source = await this.#decoder.open(job.frame, frames);
      const isSurveyed = mayBeGraphic(header) && area(source) * frames <= MAX_SURVEYED_PIXELS;
      const raster = isSurveyed ? await realise(source, finishFor(header, this.#pool)) : source;
      return this.#draw(job, { raster, sourceSize: source });
    };
    const pixels = header.format === 'svg' ? Math.min(area(header), MAX_SHARED_PIXELS) : area(header) * frames;
    return this.#onCore(pixels, work, signal, { page: job.frame, frames });
  }

  /** For a picture that is the master of a source of this size. */
  renderAsMaster(job: Job, sourceSize: Size, signal?: AbortSignal): Promise<Rendered> {
    const work = async (): Promise<Rendered> =>
      this.#draw(job, { raster: await this.#decoder.open(undefined, 1), sourceSize });
    return this.#onCore(area(this.header), work, signal);
  }

  /** For `optimize()`. */
  async renderInPlace(formats: ModernFormat[], signal?: AbortSignal): Promise<Rendered | Reason> {
    const { header } = this;
    const frames = header.animation ? header.pages : 1;
    checkResult(header, this.#pool.limits);
    const work = (): Promise<Encoded | Reason> => encodeInPlace(this.#decoder, formats, finishFor(header, this.#pool));
    const encoded = await this.#onCore(area(header) * frames, work, signal, { frames });
    return typeof encoded === 'string' ? encoded : { ...encoded, width: header.width, height: header.height };
  }

  #draw(job: Job, start: Start): Promise<Rendered> {
    return draw(job, start, this.#decoder, this.#pool);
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
      mayBeGraphic(this.header) && area(this.header) <= MAX_SHARED_PIXELS
        ? { width: this.header.width, height: this.header.height }
        : largest;
    if (sizes.length > 1 && area(size) <= MAX_SHARED_PIXELS) {
      const decode = async (): Promise<Pixels> => {
        const source = await this.#decoder.open(undefined, 1);
        const open = (): Sharp => source.open().resize(size.width, size.height, { fit: 'fill' });
        return realise({ ...size, frames: 1, open }, finishFor(this.header, this.#pool));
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

  /** `decoded` says which frames the work reads, so that a failure can be traced to them. */
  async #onCore<T>(
    pixels: number,
    work: () => Promise<T>,
    signal?: AbortSignal,
    decoded: { page?: number; frames: number } = { frames: 1 },
  ): Promise<T> {
    const reopen = (): Promise<Raster> => this.#decoder.open(decoded.page, decoded.frames);
    const explained = (): Promise<T> =>
      work().catch((error: unknown) => blame(error, this.header.format, reopen, this.#pool.limits.renderMs));
    this.#running += 1;
    try {
      return await this.#pool.onCore(pixels, explained, signal);
    } finally {
      this.#running -= 1;
    }
  }
}

function area({ width, height }: Size): number {
  return width * height;
}

function fitsIn(inner: Size, outer: Size): boolean {
  return inner.width <= outer.width && inner.height <= outer.height;
}
