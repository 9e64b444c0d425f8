import { ThumbwellError } from '../../errors.ts';
import type { ColourCodes } from '../colour.ts';

const HEAD_BYTES = 65_536;
/** In these files Chromium takes the curves of video for sRGB's, although in a PNG it does not. */
const VIDEO_TRANSFERS = [1, 6, 14, 15];
const SRGB = 13;

/** The colour codes of an AVIF or a HEIC. The primary picture's come first. */
export function heifColourCodes(bytes: Buffer): ColourCodes | undefined {
  const head = bytes.subarray(0, HEAD_BYTES);
  const at = head.indexOf('colrnclx');
  if (at === -1 || at + 12 > head.length) return undefined;
  const transfer = head.readUInt16BE(at + 10);
  return { primaries: head.readUInt16BE(at + 8), transfer: VIDEO_TRANSFERS.includes(transfer) ? SRGB : transfer };
}

/** False if it has any box that a still does not need, such as a video or a comment. */
export function holdsOnlyAStill(bytes: Buffer): boolean {
  let at = 0;
  for (const needed of ['ftyp', 'meta', 'mdat']) {
    if (at + 8 > bytes.length || bytes.toString('latin1', at + 4, at + 8) !== needed) return false;
    at += bytes.readUInt32BE(at);
  }
  return at === bytes.length;
}

export function isAvifSequence(bytes: Buffer): boolean {
  return bytes.toString('latin1', 8, 12) === 'avis';
}

/** sharp refuses a sequence by its brand, although most also hold their first frame as a still. */
export function asAvifStill(sequence: Buffer): Buffer {
  if (!sequence.subarray(0, HEAD_BYTES).includes('pitm')) {
    throw new ThumbwellError(
      'unsupported_format',
      'The source is an animated AVIF with no still, which is not supported',
    );
  }
  const still = Buffer.from(sequence);
  still.write('avif', 8, 'latin1');
  return still;
}
