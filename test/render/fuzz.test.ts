import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import sharp from 'sharp';
import { describe, expect, test } from 'vitest';
import { animation, apng, grainy, plain, pngChunk } from '../support/pictures.ts';
import { render } from '../support/render.ts';

const NAMES_ITS_CAUSE = ['unsupported_format', 'damaged_image', 'over_limit'];
const small = () => grainy(48, 32).withExif({ IFD0: { Copyright: 'Somebody' } });
const frames = () => ['red', 'lime', 'blue', 'white'].map((colour) => plain(colour, 24, 16));
const svg = (body) =>
  Buffer.from(
    `<?xml version="1.0"?><!-- a --><svg xmlns="http://www.w3.org/2000/svg" width="9" height="9">${body}</svg>`,
  );
const holding = async () =>
  svg(`<image href="data:image/gif;base64,${(await plain('red', 4, 4).gif().toBuffer()).toString('base64')}"/>`);

const FILES = {
  jpeg: () => small().jpeg().toBuffer(),
  'progressive jpeg': () => small().jpeg({ progressive: true }).toBuffer(),
  png: () => small().png().toBuffer(),
  apng: () => apng(frames().map((image) => ({ image }))),
  gif: () => animation(frames(), 'gif'),
  webp: () => small().webp().toBuffer(),
  'animated webp': () => animation(frames(), 'webp'),
  avif: () => small().avif({ effort: 0 }).toBuffer(),
  tiff: () => small().tiff().toBuffer(),
  svg: holding,
  svgz: async () => gzipSync(await holding()),
};

/** `picture`, or the error. */
const outcomeOf = (bytes, parameters = {}) =>
  render(bytes, parameters, { keepCopyright: true, limits: { sourcePixels: 1e6, resultPixels: 1e6 } }).then(
    () => 'picture',
    (error) => error,
  );

const mutation = fc.record({
  kind: fc.constantFrom('set', 'cut', 'drop', 'repeat'),
  at: fc.oneof(fc.nat(120), fc.nat(5000)),
  bytes: fc.oneof(
    fc.uint8Array({ minLength: 1, maxLength: 4 }),
    fc.constantFrom(new Uint8Array(4), new Uint8Array(4).fill(255)),
  ),
});

function mutate(file, { kind, at: given, bytes }) {
  const at = given % (file.length || 1);
  const [before, after] = [file.subarray(0, at), file.subarray(at + bytes.length)];
  const parts = {
    set: [before, bytes, after],
    cut: [before],
    drop: [before, after],
    repeat: [before, file.subarray(at >> 1)],
  };
  return Buffer.concat(parts[kind]);
}

// FUZZ_RUNS asks for a longer run.
test.each(Object.keys(FILES))('a mutated %s gives a picture, or an error that names the cause', async (name) => {
  const file = await FILES[name]();
  const mutations = fc.array(mutation, { minLength: 1, maxLength: 3 });
  await fc.assert(
    fc.asyncProperty(mutations, fc.constantFrom({}, { w: 10, f: 'webp' }), async (changes, parameters) => {
      const outcome = await outcomeOf(changes.reduce(mutate, file), parameters);
      if (outcome !== 'picture' && !NAMES_ITS_CAUSE.includes(outcome.code)) throw outcome;
    }),
    { numRuns: Number(process.env.FUZZ_RUNS ?? 60) },
  );
  expect(await outcomeOf(file)).toBe('picture');
});

describe('20 MB of empty parts', () => {
  const flood = (part) => Buffer.alloc(20e6 - (20e6 % part.length), part);
  const within = (name, at, part) => async () => {
    const file = await FILES[name]();
    const offset = at < 0 ? file.length + at : at;
    return Buffer.concat([file.subarray(0, offset), flood(part), file.subarray(offset)]);
  };
  const hex = (text) => Buffer.from(text, 'hex');
  const webp = async () => {
    const file = await within('webp', 30, Buffer.from('JUNK\0\0\0\0'))();
    file.writeUInt32LE(file.length - 8, 4);
    return file;
  };
  const gifComment = async () =>
    Buffer.concat([(await FILES.gif()).subarray(0, -1), hex('21fe'), flood(hex('0161')), hex('003b')]);

  test.each([
    ['PNG chunks', within('png', -12, pngChunk('IDAT', Buffer.alloc(0))), 'more than 100,000 chunks'],
    ['JPEG comments', within('jpeg', 2, hex('fffe0002')), 'more than 100,000 segments'],
    ['JPEG padding', within('jpeg', 2, hex('ff')), 'more than 100,000 segments'],
    ['GIF comments', within('gif', -1, hex('21fe00')), 'more than 100,000 blocks'],
    ['GIF sub-blocks', gifComment, 'more than 4,000,000 sub-blocks'],
    ['WebP chunks', webp, 'more than 100,000 chunks'],
    ["a data URL's parameters", async () => svg(`<image href="data:image/x${';a'.repeat(1e7)}"/>`), 'image/x'],
    ['XML comments', async () => flood(Buffer.from('<!--')), 'not an image'],
    ['doctypes', async () => flood(Buffer.from('<!DOCTYPE svg[] ')), 'not an image'],
  ])('of %s are refused by name', async (_, draw, message) => {
    expect((await outcomeOf(await draw())).message).toMatch(message);
  });

  test("after a JPEG's scan give a picture, or an error that names the cause", async () => {
    const outcome = await outcomeOf(await within('jpeg', -2, hex('ff'))());
    expect(['picture', ...NAMES_ITS_CAUSE]).toContain(outcome.code ?? outcome);
  });
});

test('a GIF that is cut within a frame is damaged, and one that lacks only its trailer is whole', async () => {
  const gif = await FILES.gif();
  expect((await outcomeOf(gif.subarray(0, -9))).message).toMatch('cut short');
  expect((await sharp((await render(gif.subarray(0, -1), { w: 10 })).bytes).metadata()).pages).toBe(4);
});
