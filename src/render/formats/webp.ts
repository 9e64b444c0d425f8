const FILE_HEADER_BYTES = 12;
const FRAME_HEADER_BYTES = 16;
const FLAGS = { at: 20, exifAndXmp: 0b1100 };
const NEEDED = ['VP8X', 'ICCP', 'ANIM', 'ANMF', 'ALPH', 'VP8 ', 'VP8L'];

/** Each with its header and padding. */
function* chunksIn(bytes: Buffer, from: number): Generator<{ type: string; whole: Buffer }> {
  for (let start = from; start + 8 <= bytes.length; ) {
    const length = bytes.readUInt32LE(start + 4);
    const end = start + 8 + length + (length % 2);
    yield { type: bytes.toString('latin1', start, start + 4), whole: bytes.subarray(start, end) };
    start = end;
  }
}

/** An animation is judged by its first frame. */
export function isLosslessWebp(bytes: Buffer, from = FILE_HEADER_BYTES): boolean {
  const picture = [...chunksIn(bytes, from)].find(({ type }) => ['ANMF', 'VP8 ', 'VP8L'].includes(type));
  const isFrame = picture?.type === 'ANMF' && from === FILE_HEADER_BYTES;
  return isFrame ? isLosslessWebp(picture.whole, 8 + FRAME_HEADER_BYTES) : picture?.type === 'VP8L';
}

export function bareWebp(webp: Buffer): Buffer {
  const kept = [...chunksIn(webp, FILE_HEADER_BYTES)].filter(({ type }) => NEEDED.includes(type));
  const bare = Buffer.concat([webp.subarray(0, FILE_HEADER_BYTES), ...kept.map(({ whole }) => whole)]);
  bare.writeUInt32LE(bare.length - 8, 4);
  if (kept[0]?.type === 'VP8X') bare.writeUInt8(bare.readUInt8(FLAGS.at) & ~FLAGS.exifAndXmp, FLAGS.at);
  return bare;
}
