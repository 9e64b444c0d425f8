const MARKER = {
  progressive: 0xc2,
  quantisation: 0xdb,
  scan: 0xda,
  comment: 0xfe,
  firstApp: 0xe0,
  exif: 0xe1,
  lastApp: 0xef,
};
const END = Buffer.from('ffd9', 'hex');
const READ_AHEAD_BYTES = 8;
/** The only application segments that change how the picture looks. */
const ABOUT_COLOUR = /^(ICC_PROFILE\0|Adobe)/;
/** The sum of the standard luminance table, which encoders scale by their quality. */
const STANDARD_TABLE_SUM = 3688;
/** A whole EXIF segment with one tag, the orientation, whose value is the byte at `ORIENTATION_AT`. */
const SHORT_EXIF = Buffer.from(
  'ffe10022457869660000' + '4d4d002a00000008' + '0001011200030000000100010000' + '00000000',
  'hex',
);
const ORIENTATION_AT = 29;

interface Segment {
  marker: number;
  start: number;
  end: number;
}

/** The segments up to and including the first scan's header. */
function segmentsOf(jpeg: Buffer): Segment[] {
  const segments: Segment[] = [];
  for (let start = jpeg.indexOf(0xff, 2); start !== -1 && start + 4 <= jpeg.length; ) {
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
  if (!scan || jpeg.includes(END, scan.end)) return undefined;
  const isProgressive = segments.some(({ marker }) => marker === MARKER.progressive);
  return isProgressive ? { end: END, failOn: 'warning' } : { end: Buffer.alloc(READ_AHEAD_BYTES), failOn: 'error' };
}

/**
 * Cuts EXIF down to the orientation, in place. libvips parses all of it each time that it opens the file, and copies
 * every tag through every operation, which is 4% of the time of a phone's photograph.
 */
export function shortenExif(jpeg: Buffer, orientation: number): void {
  const isExif = ({ marker, start }: Segment): boolean =>
    marker === MARKER.exif && jpeg.toString('latin1', start + 4, start + 10) === 'Exif\0\0';
  const [exif, another] = segmentsOf(jpeg).filter(isExif);
  if (!exif || another) return;
  // The rest becomes a segment that nothing reads, so that every offset in the file stays as it is.
  const rest = exif.start + SHORT_EXIF.length;
  if (rest + 4 > exif.end || exif.end > jpeg.length) return;
  jpeg.set(SHORT_EXIF, exif.start);
  jpeg[exif.start + ORIENTATION_AT] = orientation;
  jpeg.set([0xff, MARKER.lastApp], rest);
  jpeg.writeUInt16BE(exif.end - rest - 2, rest + 2);
}

/** What follows the end marker goes too: phones put videos and further pictures there. */
export function bareJpeg(jpeg: Buffer): Buffer | undefined {
  const segments = segmentsOf(jpeg);
  const scan = segments.pop();
  const end = scan ? jpeg.indexOf(END, scan.end) : -1;
  if (!scan || end === -1) return undefined;
  if (hasLateMetadata(jpeg.subarray(scan.end, end))) return undefined;
  const isMetadata = ({ marker, start }: Segment): boolean =>
    isMetadataMarker(marker) && !ABOUT_COLOUR.test(jpeg.toString('latin1', start + 4, start + 16));
  const kept = segments.filter((segment) => !isMetadata(segment)).map(({ start, end }) => jpeg.subarray(start, end));
  return Buffer.concat([jpeg.subarray(0, 2), ...kept, jpeg.subarray(scan.start, end + END.length)]);
}

function isMetadataMarker(marker = 0): boolean {
  return marker === MARKER.comment || (marker >= MARKER.firstApp && marker <= MARKER.lastApp);
}

/** A progressive file can have it between its scans. */
function hasLateMetadata(scans: Buffer): boolean {
  for (let at = scans.indexOf(0xff); at !== -1; at = scans.indexOf(0xff, at + 1)) {
    if (isMetadataMarker(scans[at + 1])) return true;
  }
  return false;
}
