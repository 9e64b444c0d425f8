import { readFileSync } from 'node:fs';
import { crc32, deflateSync } from 'node:zlib';
import sharp from 'sharp';
import { seeded } from './drawings.ts';

const COLOURS = {
  red: [255, 0, 0],
  lime: [0, 255, 0],
  blue: [0, 0, 255],
  yellow: [255, 255, 0],
  white: [255, 255, 255],
  black: [0, 0, 0],
  gray: [128, 128, 128],
};

/** Draws each picture once. Callers must leave the bytes as they are. */
export function memoized(draw) {
  const drawn = new Map();
  return (...args) => {
    const key = JSON.stringify(args);
    if (!drawn.has(key)) drawn.set(key, draw(...args));
    return drawn.get(key);
  };
}

export function plain(colour, width = 400, height = 200) {
  return sharp({ create: { width, height, channels: colour === 'transparent' ? 4 : 3, background: colour } });
}

export const jpeg = (colour, width?, height?) => plain(colour, width, height).jpeg().toBuffer();

/**
 * Like `jpeg`, for sides that are multiples of 16, with no need to encode every pixel. With the standard tables, each
 * 16×16 block after the first is the same four bytes.
 */
export async function hugeJpeg(colour, width, height) {
  const small = await plain(colour, 160, 16).jpeg({ optimiseCoding: false }).toBuffer();
  const size = small.indexOf(Buffer.from('ffc0', 'hex')) + 5;
  small.writeUInt16BE(width, small.writeUInt16BE(height, size));
  const more = Buffer.alloc(((width / 16) * (height / 16) - 10) * 4, small.subarray(-12, -8));
  return Buffer.concat([small.subarray(0, -8), more, small.subarray(-8)]);
}

/** Four colours, from the top left in reading order, so that any turn or crop shows. */
export function quadrants(width = 400, height = 200, colours = ['red', 'lime', 'blue', 'yellow']) {
  const data = Buffer.alloc(width * height * 3);
  for (let y = 0; y < height; y++) {
    for (let x = 0; x < width; x++)
      data.set(COLOURS[colours[(y < height / 2 ? 0 : 2) + (x < width / 2 ? 0 : 1)]], (y * width + x) * 3);
  }
  return sharp(data, { raw: { width, height, channels: 3 } });
}

/** Smooth but never the same twice, so that a crop that is one pixel off shows. */
export function texture(width, height) {
  const data = Buffer.alloc(width * height * 3);
  for (let index = 0; index < width * height; index++) {
    const [x, y] = [index % width, Math.floor(index / width)];
    data.set(
      [128 + 120 * Math.sin(x / 9 + y / 31), 128 + 120 * Math.sin(y / 7 - x / 43), (255 * (x + y)) / (width + height)],
      index * 3,
    );
  }
  return sharp(data, { raw: { width, height, channels: 3 } });
}

export async function animation(frames, format, options) {
  const pages = await Promise.all(frames.map((frame) => frame.png().toBuffer()));
  return sharp(pages, { join: { animated: true } })
    .toFormat(format, options)
    .toBuffer();
}

export function pngChunk(type, data) {
  const chunk = Buffer.concat([Buffer.alloc(4), Buffer.from(type), data, Buffer.alloc(4)]);
  chunk.writeUInt32BE(data.length);
  chunk.writeUInt32BE(crc32(chunk.subarray(4, -4)), chunk.length - 4);
  return chunk;
}

/** Puts the chunk straight after the header. */
export const withChunk = (png, type, data) =>
  Buffer.concat([png.subarray(0, 33), pngChunk(type, Buffer.from(data)), png.subarray(33)]);

/** Each frame is `{ image, left, top, dispose, blend }`, and the first fills the canvas. */
export async function apng(frames) {
  const words = (...values) => Buffer.from(new Uint32Array(values).buffer).swap32();
  const parts = [];
  let sequence = 0;
  for (const [index, { image, left = 0, top = 0, dispose = 0, blend = 0 }] of frames.entries()) {
    const { data, info } = await image.ensureAlpha().raw().toBuffer({ resolveWithObject: true });
    const { width, height } = info;
    const row = (_, y) => [Buffer.of(0), data.subarray(y * width * 4, (y + 1) * width * 4)];
    const pixels = deflateSync(Buffer.concat(Array.from({ length: height }, row).flat()));
    if (index === 0) {
      parts.push(pngChunk('IHDR', Buffer.concat([words(width, height), Buffer.of(8, 6, 0, 0, 0)])));
      parts.push(pngChunk('acTL', words(frames.length, 0)));
    }
    const box = words(sequence++, width, height, left, top);
    parts.push(pngChunk('fcTL', Buffer.concat([box, Buffer.of(0, 1, 0, 5, dispose, blend)])));
    parts.push(index === 0 ? pngChunk('IDAT', pixels) : pngChunk('fdAT', Buffer.concat([words(sequence++), pixels])));
  }
  return Buffer.concat([Buffer.from('89504e470d0a1a0a', 'hex'), ...parts, pngChunk('IEND', Buffer.alloc(0))]);
}

/** Like a photograph: shading with grain, and the same for each seed. */
export function grainy(width = 600, height = 400, seed = 1) {
  const [data, random] = [Buffer.alloc(width * height * 3), seeded(seed)];
  for (let index = 0; index < width * height; index++) {
    const [x, y, grain] = [index % width, Math.floor(index / width), random(13)];
    const shades = [Math.sin(x / 19 + y / 31 + seed), Math.sin(y / 17 - x / 43), Math.cos((x * y) / 9000)];
    for (let channel = 0; channel < 3; channel++) data[index * 3 + channel] = 120 + 90 * shades[channel] + grain;
  }
  return sharp(data, { raw: { width, height, channels: 3 } });
}

/** One of the files in test/render/cases. */
export const sample = (name) => readFileSync(new URL(`../render/cases/${name}`, import.meta.url));

/** A tiny PNG whose header declares any size. */
export async function pngDeclaring(width, height) {
  const png = await plain('red', 8, 8).png().toBuffer();
  png.writeUInt32BE(width, 16);
  png.writeUInt32BE(height, 20);
  png.writeUInt32BE(crc32(png.subarray(12, 29)), 29);
  return png;
}

export async function sizeOf(bytes) {
  const { width, height } = await sharp(bytes).metadata();
  return `${width}x${height}`;
}

/** `x` and `y` are fractions of the picture. */
export async function pixelAt(bytes, x = 0.5, y = 0.5, page = 0) {
  const { data, info } = await sharp(bytes, { page }).ensureAlpha().raw().toBuffer({ resolveWithObject: true });
  const start = (Math.floor(y * info.height) * info.width + Math.floor(x * info.width)) * 4;
  return [...data.subarray(start, start + 4)];
}

export async function colourAt(bytes, x?, y?, page?) {
  const pixel = await pixelAt(bytes, x, y, page);
  if (pixel[3] === 0) return 'transparent';
  const isNear = (rgb) => rgb.every((value, channel) => Math.abs(value - pixel[channel]) < 24);
  return Object.keys(COLOURS).find((name) => isNear(COLOURS[name])) ?? `rgba(${pixel})`;
}

export async function corners(bytes, page?) {
  const points = [
    [0.1, 0.1],
    [0.9, 0.1],
    [0.1, 0.9],
    [0.9, 0.9],
  ];
  return (await Promise.all(points.map(([x, y]) => colourAt(bytes, x, y, page)))).join(' ');
}

/** The mean difference per sample, from 0 to 255, of two pictures of one size as they show on grey. */
export async function difference(first, second) {
  const [a, b] = await Promise.all(
    [first, second].map((bytes) => sharp(bytes).flatten({ background: 'gray' }).raw().toBuffer()),
  );
  if (a.length !== b.length) throw new Error(`The sizes differ: ${await sizeOf(first)} and ${await sizeOf(second)}`);
  let sum = 0;
  for (let index = 0; index < a.length; index++) sum += Math.abs(a[index] - b[index]);
  return sum / a.length;
}

/** A few kilobytes that hold 220 frames of 1280×720. Each frame adds one white pixel, on row `top`. */
export async function longGif(top = 300) {
  const dot = (_, index) => {
    const frame = Buffer.from('21f90404050000002c000000000100010080ffffff0000000202440100', 'hex');
    frame.writeUInt16LE(top, frame.writeUInt16LE(100 + 5 * index, 9));
    return frame;
  };
  const first = await plain('navy', 1280, 720).gif({ colours: 2 }).toBuffer();
  return Buffer.concat([first.subarray(0, -1), ...Array.from({ length: 219 }, dot), Buffer.of(0x3b)]);
}
