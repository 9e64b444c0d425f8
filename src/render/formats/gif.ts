const BLOCK = { extension: 0x21, image: 0x2c };
const FRAME_TIMING = 0xf9;
const LOOP_COUNT = /^(NETSCAPE2|ANIMEXTS1)/;
const TRAILER = Buffer.of(0x3b);

/** Keeps the frames, their timing and the loop count. */
export function bareGif(gif: Buffer): Buffer {
  const paletteBytes = (flags = 0): number => (flags & 0x80 ? 6 << (flags & 7) : 0);
  let start = 13 + paletteBytes(gif[10]);
  const kept = [gif.subarray(0, start)];
  while (gif[start] === BLOCK.image || gif[start] === BLOCK.extension) {
    const isImage = gif[start] === BLOCK.image;
    let end = start + (isImage ? 11 + paletteBytes(gif[start + 9]) : 2);
    while (gif[end]) end += (gif[end] ?? 0) + 1;
    const name = gif.toString('latin1', start + 3, start + 14);
    if (isImage || gif[start + 1] === FRAME_TIMING || LOOP_COUNT.test(name)) kept.push(gif.subarray(start, end + 1));
    start = end + 1;
  }
  return Buffer.concat([...kept, TRAILER]);
}
