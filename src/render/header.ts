import sharp, { type SharpOptions } from 'sharp';
import type { Limits } from '../config.ts';
import { ThumbwellError } from '../errors.ts';
import { formatCount } from '../support/units.ts';
import { type SourceFormat, sniff } from './sniff.ts';

/** We check the limits ourselves. sharp's default `failOn` would refuse JPEGs with harmless stray bytes. */
export const INPUT: SharpOptions = { limitInputPixels: false, failOn: 'error', autoOrient: true };

/** What is known of a source before any pixel is decoded. The size is upright, and of one frame. */
export interface Header {
  format: SourceFormat;
  width: number;
  height: number;
  /** Frames or pages. */
  pages: number;
  hasAlpha: boolean;
  animation?: { delay?: number[]; loop?: number };
  icc?: Buffer;
  isDeepGrey?: boolean;
}

export async function readHeader(bytes: Buffer, limits: Limits, page?: number): Promise<Header> {
  const format = sniff(bytes);
  const header = format === 'bmp' ? bmpHeader(bytes) : await sharpHeader(bytes, format, page);
  const frames = header.animation ? header.pages : 1;
  if (frames > limits.frames) {
    throw new ThumbwellError(
      'over_limit',
      `The source has ${formatCount(frames)} frames, more than ${limits.frames} (limits.frames)`,
    );
  }
  checkPixels('The source', { ...header, frames }, limits);
  return header;
}

export function checkPixels(
  subject: string,
  { width, height, frames }: { width: number; height: number; frames: number },
  limits: Limits,
): void {
  if (width * height * frames <= limits.sourcePixels) return;
  const size = `${width}×${height}${frames > 1 ? ` in ${frames} frames` : ''}`;
  throw new ThumbwellError(
    'over_limit',
    `${subject} is ${size}, more than ${formatCount(limits.sourcePixels)} pixels (limits.sourcePixels)`,
  );
}

export function damaged(format: SourceFormat, error: unknown): ThumbwellError {
  const [reason] = (error instanceof Error ? error.message : String(error)).split('\n');
  return new ThumbwellError('damaged_image', `The ${format.toUpperCase()} source is damaged: ${reason}`);
}

async function sharpHeader(bytes: Buffer, format: SourceFormat, page?: number): Promise<Header> {
  try {
    const metadata = await sharp(bytes, { ...INPUT, page }).metadata();
    const { width, height, hasAlpha, delay, loop, icc, space } = metadata;
    const pages = format === 'heic' ? 1 : (metadata.pages ?? 1);
    // sharp cannot turn an animation upright, so its orientation tag is ignored.
    if (pages > 1 && (format === 'gif' || format === 'webp')) {
      return { format, width, height, pages, hasAlpha, animation: { delay, loop } };
    }
    return { format, ...metadata.autoOrient, pages, hasAlpha, icc, isDeepGrey: space === 'grey16' };
  } catch (error) {
    throw damaged(format, error);
  }
}

function bmpHeader(bytes: Buffer): Header {
  if (bytes.length < 30) throw damaged('bmp', 'its header is cut short');
  if ([12, 64].includes(bytes.readUInt32LE(14))) {
    throw new ThumbwellError('unsupported_format', 'The source is an OS/2 BMP, which is not supported');
  }
  const [width, height] = [bytes.readInt32LE(18), Math.abs(bytes.readInt32LE(22))];
  if (width <= 0 || height === 0) throw damaged('bmp', 'it has no size');
  return { format: 'bmp', width, height, pages: 1, hasAlpha: bytes.readUInt16LE(28) === 32 };
}
