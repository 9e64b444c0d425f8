import { joined, partCounter, type Span } from './parts.ts';

const MARKER = {
  progressive: 0xc2,
  quantisation: 0xdb,
  end: 0xd9,
  scan: 0xda,
  comment: 0xfe,
  firstApp: 0xe0,
  lastApp: 0xef,
};
const END = Buffer.from('ffd9', 'hex');
/** One byte in 256 of real scans is 0xff. */
const LEAST_BYTES_PER_MARK = 32;
const READ_AHEAD_BYTES = 8;
/** The only application segments that change how the picture looks. */
const ABOUT_COLOUR = /^(ICC_PROFILE\0|Adobe)/;
/** The sum of the standard luminance table, which encoders scale by their quality. */
const STANDARD_TABLE_SUM = 3688;

interface Segment extends Span {
  marker: number;
}

/** The segments up to and including the first scan's header. */
export function segmentsOf(jpeg: Buffer): Segment[] {
  const [segments, count] = [[] as Segment[], partCounter('JPEG', 'segments and bytes of padding')];
  for (let start = jpeg.indexOf(0xff, 2); start !== -1 && start + 4 <= jpeg.length; ) {
    count();
    const marker = jpeg.readUInt8(start + 1);
    const isPadding = marker === 0xff || marker === 0;
    const end = isPadding ? start + 1 : start + 2 + jpeg.readUInt16BE(start + 2);
    if (!isPadding) segments.push({ marker, start, end });
    start = marker === MARKER.scan ? -1 : jpeg.indexOf(0xff, end);
  }
  return segments;
}

/** The quality from 1 to 100 at which libjpeg would quantise as coarsely as this file does. */
export function jpegQuality(jpeg: Buffer): number | undefined {
  const segment = segmentsOf(jpeg).find(({ marker }) => marker === MARKER.quantisation);
  if (!segment) return undefined;
  const isWide = (jpeg[segment.start + 4] ?? 0) >= 0x10;
  const table = jpeg.subarray(segment.start + 5, segment.start + 5 + (isWide ? 128 : 64));
  const sum = table.reduce((total, byte, index) => total + (isWide && index % 2 === 0 ? byte * 256 : byte), 0);
  const percent = (100 * sum) / STANDARD_TABLE_SUM;
  return Math.max(1, Math.round(percent <= 100 ? 100 - percent / 2 : 5000 / percent));
}

/**
 * For a file that lacks its end marker, what lets the decoder read every pixel that is there and still fail if some
 * are not. A baseline file needs only a little to read ahead into. A progressive one needs the marker, and the decoder
 * then reports missing pixels as a warning.
 */
export function missingEnd(jpeg: Buffer): { end: Buffer; failOn: 'error' | 'warning' } | undefined {
  if (jpeg.subarray(-END.length).equals(END)) return undefined;
  const segments = segmentsOf(jpeg);
  const scan = segments.find(({ marker }) => marker === MARKER.scan);
  if (!scan || scansFrom(jpeg, scan.end)?.end !== 'missing') return undefined;
  const isProgressive = segments.some(({ marker }) => marker === MARKER.progressive);
  return isProgressive ? { end: END, failOn: 'warning' } : { end: Buffer.alloc(READ_AHEAD_BYTES), failOn: 'error' };
}

/** What follows the end marker goes too: phones put videos and further pictures there. */
export function bareJpeg(jpeg: Buffer): Buffer | undefined {
  const segments = segmentsOf(jpeg);
  const scan = segments.pop();
  const scans = scan && scansFrom(jpeg, scan.end);
  if (!scan || !scans || scans.end === 'missing' || scans.hasMetadata) return undefined;
  const isMetadata = ({ marker, start }: Segment): boolean =>
    isMetadataMarker(marker) && !ABOUT_COLOUR.test(jpeg.toString('latin1', start + 4, start + 16));
  const kept = segments.filter((segment) => !isMetadata(segment));
  return joined(jpeg, [{ start: 0, end: 2 }, ...kept, { start: scan.start, end: scans.end }]);
}

function isMetadataMarker(marker = 0): boolean {
  return marker === MARKER.comment || (marker >= MARKER.firstApp && marker <= MARKER.lastApp);
}

/** Where the scans end, and whether metadata lies between them. Undefined if they are too odd to be worth the walk. */
function scansFrom(jpeg: Buffer, start: number): { end: number | 'missing'; hasMetadata: boolean } | undefined {
  let [hasMetadata, marksLeft] = [false, 10_000 + jpeg.length / LEAST_BYTES_PER_MARK];
  for (let at = jpeg.indexOf(0xff, start); at !== -1; at = jpeg.indexOf(0xff, at + 1)) {
    if (jpeg[at + 1] === MARKER.end) return { end: at + END.length, hasMetadata };
    hasMetadata ||= isMetadataMarker(jpeg[at + 1]);
    marksLeft -= 1;
    if (marksLeft < 0) return undefined;
  }
  return { end: 'missing', hasMetadata };
}
