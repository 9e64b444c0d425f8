import type { Sharp } from 'sharp';
import { FORMATS, type Format, type Job } from '../job/job.ts';
import type { Header } from './header.ts';

const WHITE = 'ffffff';

export function outputFormat(job: Job, header: Header): Format {
  if (job.format && job.format !== 'classic') return job.format;
  const kept: readonly Format[] = job.format === 'classic' ? ['jpeg', 'png', 'gif'] : FORMATS;
  const same = kept.find((format) => format === header.format);
  if (same) return same;
  if (header.animation && job.frame === undefined) return 'gif';
  return header.hasAlpha ? 'png' : 'jpeg';
}

export function canAnimate(format: Format): boolean {
  return format === 'gif' || format === 'webp';
}

/** `rrggbb` when the result is opaque, `rrggbbaa` when it is not. JPEG has no alpha, so it shows white through. */
export function backgroundOf(job: Job, format: Format): string {
  const colour = job.background ?? `${WHITE}00`;
  const [red = 0, green = 0, blue = 0, alpha] = Buffer.from(colour, 'hex');
  if (alpha === undefined || format !== 'jpeg') return colour;
  return Buffer.from([red, green, blue].map((value) => 255 - ((255 - value) * alpha) / 255)).toString('hex');
}

/** sharp writes 8-bit sRGB and no metadata unless told otherwise. docs/images.md gives the reasons for these settings. */
export function encode(
  image: Sharp,
  format: Format,
  quality: number | undefined,
  animation: Header['animation'],
): Sharp {
  switch (format) {
    case 'jpeg':
      return image.jpeg({ quality: quality ?? 80 });
    case 'webp':
      return image.webp({ quality: quality ?? 80, effort: 2, ...timing(animation) });
    case 'avif':
      return image.avif({ quality: quality ?? 60, effort: 2 });
    case 'png':
      return image.png(quality === undefined ? { adaptiveFiltering: true } : { palette: true, quality });
    case 'gif':
      return image.gif({ keepDuplicateFrames: true, ...timing(animation) });
  }
}

/** A frame can be held for longer than sharp will write. */
function timing(animation: Header['animation']): Header['animation'] {
  const within = (value: number): number => Math.min(value, 65_535);
  return animation && { delay: animation.delay?.map(within), loop: within(animation.loop ?? 0) };
}
