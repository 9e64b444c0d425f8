import type { Config } from '../config.ts';
import { ThumbwellError } from '../errors.ts';
import { Semaphore } from '../support/semaphore.ts';
import { Decoder } from './decoder.ts';
import { shortenExif } from './formats/jpeg.ts';
import { readHeader } from './header.ts';
import { prepare } from './input.ts';
import { Picture, type RenderPool } from './picture.ts';
import { binaryFormat } from './sniff.ts';

const TIMES_KEPT = 32;

/** The way into sharp. It bounds how many renders run at once, and how many pixels they decode. */
export class Renderer {
  readonly #cores: Semaphore;
  readonly #pool: RenderPool;
  readonly #recentMs: number[] = [];

  constructor({ limits, processors, keepCopyright }: Pick<Config, 'limits' | 'processors' | 'keepCopyright'>) {
    this.#cores = new Semaphore(limits.renders, limits.renderPixels);
    this.#pool = {
      limits,
      processors,
      keepCopyright,
      // A slow source may have used up the time for waiting. That is no reason to refuse a core that is free.
      onCore: (pixels, work, signal) =>
        this.#cores.run(() => this.#time(work), this.#cores.hasRoomFor(pixels) ? undefined : signal, pixels),
    };
  }

  get running(): number {
    return this.#cores.running;
  }

  /** The median time on a core of late; 0 until there is enough to go by. */
  get typicalMs(): number {
    return this.#recentMs.length < TIMES_KEPT / 2
      ? 0
      : (this.#recentMs.toSorted((a, b) => a - b)[this.#recentMs.length >> 1] ?? 0);
  }

  /** Reads the header and checks the limits. No pixel is decoded yet. The metadata in `bytes` may be overwritten. */
  async open(bytes: Buffer): Promise<Picture> {
    const { limits } = this.#pool;
    const input = await prepare(bytes, limits.sourceBytes, (embedded) => this.#toPng(embedded));
    const header = await readHeader(input, limits);
    if (input.format === 'jpeg') shortenExif(input.bytes, header.metadata?.orientation ?? 1);
    return new Picture(new Decoder(input, header, limits), this.#pool);
  }

  async #toPng(embedded: Buffer): Promise<Buffer> {
    if (!binaryFormat(embedded)) throw new ThumbwellError('unsupported_format', 'it is in no known format');
    return (await (await this.open(embedded)).render({ source: '', steps: [], format: 'png' })).bytes;
  }

  async #time<T>(work: () => Promise<T>): Promise<T> {
    const start = performance.now();
    const result = await work();
    if (this.#recentMs.push(performance.now() - start) > TIMES_KEPT) this.#recentMs.shift();
    return result;
  }
}
