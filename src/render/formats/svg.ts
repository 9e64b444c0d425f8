import { promisify } from 'node:util';
import { gunzip } from 'node:zlib';
import iconv from 'iconv-lite';
import { hasCode, systemCode, ThumbwellError } from '../../errors.ts';
import { tooLarge } from '../../storage/storage.ts';
import { isSvg } from '../sniff.ts';
import { partCounter } from './parts.ts';

/** Pictures inside a drawing, of any type but those that librsvg reads. It would leave them out in silence. */
const UNREADABLE_PICTURE = /data:image\/(?!png|jpe?g|svg)([\w.+-]{1,40});[^,"')]*,?([^"')]*)/gi;
const MAX_PICTURES = 1000;
const HEAD_BYTES = 32_768;
const LEFT_OUT = { foreignObject: /<(\w+:)?foreignObject/, 'CSS variables': /var\(\s*--/ };

/** Undoes gzip, as in `.svgz`, and UTF-16. Undefined if the bytes are in neither. */
export async function unwrappedText(bytes: Buffer, maxBytes: number): Promise<Buffer | undefined> {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return fromUtf16(bytes);
  const plain = await promisify(gunzip)(bytes, { maxOutputLength: maxBytes }).catch((error: unknown) => {
    if (systemCode(error) === 'ERR_BUFFER_TOO_LARGE') throw tooLarge(maxBytes);
  });
  return plain ? (fromUtf16(plain) ?? plain) : undefined;
}

function fromUtf16(bytes: Buffer): Buffer | undefined {
  const decode = (part: Buffer): Buffer =>
    Buffer.from(iconv.decode(part, 'utf-16').replace(/^<\?xml.{0,200}?\?>/s, ''));
  return isSvg(decode(bytes.subarray(0, HEAD_BYTES))) ? decode(bytes) : undefined;
}

/** `toPng` is given each embedded picture that librsvg cannot read. */
export async function withReadablePictures(svg: Buffer, toPng: (picture: Buffer) => Promise<Buffer>): Promise<Buffer> {
  const text = svg.toString('latin1');
  let [output, position] = ['', 0];
  const count = partCounter('SVG', 'pictures that must be converted', MAX_PICTURES);
  for (const { 0: whole, 1: type, 2: base64 = '', index } of text.matchAll(UNREADABLE_PICTURE)) {
    count();
    const png = await toPng(Buffer.from(base64.replace(/&#\w+;/g, ''), 'base64')).catch((error: unknown) => {
      const reason = error instanceof ThumbwellError ? `: ${error.message}` : '';
      const code = hasCode(error, 'over_limit') ? error.code : 'unsupported_format';
      throw new ThumbwellError(code, `The SVG holds an image/${type} that cannot be drawn${reason}`, error);
    });
    output += `${text.slice(position, index)}data:image/png;base64,${png.toString('base64')}`;
    position = index + whole.length;
  }
  return position === 0 ? svg : Buffer.from(output + text.slice(position), 'latin1');
}

/** What the drawing uses that librsvg does not draw. */
export function undrawnFeature(svg: Buffer): string | undefined {
  const text = svg.toString('latin1');
  return Object.entries(LEFT_OUT).find(([, pattern]) => pattern.test(text))?.[0];
}
