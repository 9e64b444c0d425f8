import type { LossyFormat } from '../../job/job.ts';
import { bareGif } from '../formats/gif.ts';
import { holdsOnlyAStill } from '../formats/heif.ts';
import { bareJpeg } from '../formats/jpeg.ts';
import { barePng } from '../formats/png.ts';
import { bareWebp } from '../formats/webp.ts';
import type { Header } from '../header.ts';
import type { Input } from '../input.ts';
import type { SourceFormat } from '../sniff.ts';
import type { Encoder } from './encoder.ts';

const LOWER_QUALITIES = [0.9, 0.75, 0.6, 0.4];

const WITHOUT_METADATA: Partial<Record<SourceFormat, (bytes: Buffer) => Buffer | undefined>> = {
  jpeg: bareJpeg,
  png: barePng,
  webp: bareWebp,
  gif: bareGif,
};

/**
 * The source's own bytes without their metadata, for a job that changes nothing. Undefined if they would not do for a
 * result, which must be upright and shown in the same colours by every program.
 */
export function bareSource(
  { format, bytes, hasSpareFrame }: Input,
  { metadata, colour, isApng }: Header,
): Buffer | undefined {
  if (hasSpareFrame || isApng) return undefined;
  if (!metadata || (metadata.orientation ?? 1) !== 1 || metadata.space === 'cmyk' || colour) return undefined;
  if (format === 'avif')
    return metadata.exif || metadata.xmp || !holdsOnlyAStill(bytes) ? undefined : Buffer.from(bytes);
  return WITHOUT_METADATA[format]?.(bytes);
}

/** Lowers the quality until the result fits. Undefined if that would ruin the picture. */
export async function encodeToFit(
  encoder: Encoder,
  format: LossyFormat,
  from: number,
  maxBytes: number,
): Promise<Buffer | undefined> {
  for (const share of LOWER_QUALITIES) {
    const bytes = await encoder.lossy(format, Math.ceil(from * share));
    if (bytes.length <= maxBytes) return bytes;
  }
  return undefined;
}
