import type { SharpOptions } from 'sharp';
import { asAvifStill, isAvifSequence } from './formats/heif.ts';
import { missingEnd } from './formats/jpeg.ts';
import { unwrappedText, withReadablePictures } from './formats/svg.ts';
import { isSvg, type SourceFormat, sniff } from './sniff.ts';

/** We check the limits ourselves. sharp's default `failOn` would refuse JPEGs with harmless stray bytes. */
export const INPUT: SharpOptions = { limitInputPixels: false, failOn: 'error', autoOrient: true };
const XML_PARSER_LIMIT_BYTES = 10e6;

/** A source in the form that sharp can read. */
export interface Input {
  format: SourceFormat;
  bytes: Buffer;
  options: SharpOptions;
  /** Of the source as it was, in bytes. */
  size: number;
  /** It moves, but only its first frame can be read. */
  isSequence?: boolean;
}

/** `toPng` renders a picture that is embedded in this one. */
export async function prepare(
  source: Buffer,
  maxBytes: number,
  toPng: (picture: Buffer) => Promise<Buffer>,
): Promise<Input> {
  const text = await unwrappedText(source, maxBytes);
  const bytes = text && isSvg(text) ? text : source;
  const input: Input = { format: sniff(bytes), bytes, options: INPUT, size: source.length };
  if (input.format === 'avif' && isAvifSequence(bytes))
    return { ...input, bytes: asAvifStill(bytes), isSequence: true };
  if (input.format === 'svg') {
    const svg = await withReadablePictures(bytes, toPng);
    // The same switch lifts the parser's guard against entities that expand without end.
    const unlimited = svg.length >= XML_PARSER_LIMIT_BYTES && !svg.includes('<!ENTITY');
    return { ...input, bytes: svg, options: { ...INPUT, unlimited } };
  }
  const repair = input.format === 'jpeg' && missingEnd(bytes);
  if (!repair) return input;
  return { ...input, bytes: Buffer.concat([bytes, repair.end]), options: { ...INPUT, failOn: repair.failOn } };
}
