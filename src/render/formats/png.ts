import { crc32 } from 'node:zlib';

const SIGNATURE = Buffer.from('89504e470d0a1a0a', 'hex');
const FRAMING_BYTES = 12; // a chunk's length, type and checksum
const NEEDED_FOR_A_STILL = ['IHDR', 'PLTE', 'tRNS', 'iCCP', 'IDAT', 'IEND'];

export interface Chunk {
  type: string;
  data: Buffer;
}

export function* chunksOf(png: Buffer): Generator<Chunk> {
  for (let start = SIGNATURE.length; start + FRAMING_BYTES <= png.length; ) {
    const [length, type] = [png.readUInt32BE(start), png.toString('latin1', start + 4, start + 8)];
    yield { type, data: png.subarray(start + 8, start + 8 + length) };
    start = type === 'IEND' ? png.length : start + length + FRAMING_BYTES;
  }
}

/** The data of a chunk that comes before the pixels. */
export function leadingChunk(png: Buffer, wanted: string): Buffer | undefined {
  for (const { type, data } of chunksOf(png)) {
    if (type === wanted) return data;
    if (type === 'IDAT') break;
  }
  return undefined;
}

export function pngOf(chunks: Chunk[]): Buffer {
  const parts = chunks.flatMap(({ type, data }) => {
    const [head, checksum] = [Buffer.alloc(8), Buffer.alloc(4)];
    head.write(type, head.writeUInt32BE(data.length), 'latin1');
    checksum.writeUInt32BE(crc32(data, crc32(type)));
    return [head, data, checksum];
  });
  return Buffer.concat([SIGNATURE, ...parts]);
}

export function barePng(png: Buffer): Buffer {
  return pngOf([...chunksOf(png)].filter(({ type }) => NEEDED_FOR_A_STILL.includes(type)));
}

/** Browsers honour a `gAMA` chunk unless a profile overrules it. We take such a picture as sRGB. */
export function hasOddGamma(png: Buffer): boolean {
  const gamma = leadingChunk(png, 'gAMA');
  if (gamma?.length !== 4 || ['sRGB', 'iCCP', 'cICP'].some((type) => leadingChunk(png, type))) return false;
  return Math.abs(gamma.readUInt32BE() / 100_000 - 1 / 2.2) > 0.01;
}
