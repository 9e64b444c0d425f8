import sharp, { type Sharp } from 'sharp';
import type { Limits } from '../config.ts';
import { badParameter } from '../job/parameters.ts';
import { decodeElsewhere } from './decode-elsewhere.ts';
import { type Header, INPUT, readHeader } from './header.ts';
import type { Raster } from './raster.ts';

/** Opens a source's frames for sharp, whatever its format. Always from memory: libvips caches files by path. */
export class Decoder {
  readonly header: Header;
  readonly #bytes: Buffer;
  readonly #limits: Limits;
  #converted: Promise<Buffer> | undefined;

  constructor(bytes: Buffer, header: Header, limits: Limits) {
    this.header = header;
    this.#bytes = bytes;
    this.#limits = limits;
  }

  async open(page: number | undefined, frames: number): Promise<Raster> {
    const { header } = this;
    if ((page ?? 0) >= header.pages) throw badParameter(`frame must be from 0 to ${header.pages - 1} for this source`);

    if (header.format === 'heic' || header.format === 'bmp') {
      this.#converted ??= decodeElsewhere(this.#bytes, header, this.#limits.renderMs);
      const tiff = await this.#converted;
      return {
        width: header.width,
        height: header.height,
        frames,
        open: () => sharp(tiff, { ...INPUT, unlimited: true }),
      };
    }

    // Each page of a document has a size of its own.
    const { width, height, isDeepGrey } =
      page === undefined ? header : await readHeader(this.#bytes, this.#limits, page);
    const open = (): Sharp => {
      const image = sharp(this.#bytes, { ...INPUT, autoOrient: !header.animation, page, pages: frames });
      // sharp ignores the profile of 16-bit grey, but honours it at 8 bits.
      return isDeepGrey && header.icc ? image.pipelineColourspace('b-w') : image;
    };
    return { width, height, frames, open };
  }
}
