import type { Readable } from 'node:stream';
import { rasterFormat } from '../../render/sniff.ts';

export const SNIFFED_BYTES = 256;

/** Undefined unless the first bytes are those of a raster image. It leaves the stream as it found it. */
export async function rasterTypeOf(body: Readable): Promise<string | undefined> {
  const start = await new Promise<Buffer | null>((resolve, reject) => {
    const look = (): void => {
      const bytes: Buffer | null = body.read(SNIFFED_BYTES);
      if (!bytes) return;
      body.off('readable', look).unshift(bytes);
      resolve(bytes);
    };
    body
      .on('readable', look)
      .on('error', reject)
      .once('end', () => resolve(null));
  });
  const format = start && rasterFormat(start);
  return format ? `image/${format}` : undefined;
}
