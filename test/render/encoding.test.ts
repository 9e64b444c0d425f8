import sharp from 'sharp';
import { describe, expect, test } from 'vitest';
import { diagram, logo, pixelArt, screenRecording, screenshot } from '../support/drawings.ts';
import { animation, corners, difference, grainy, plain, quadrants, sample, withChunk } from '../support/pictures.ts';
import { render } from '../support/render.ts';
import { magick } from '../support/tools.ts';

const isLossless = (webp) => webp.includes('VP8L') && !webp.includes('VP8 ');
const pixelsOf = (bytes) => sharp(bytes, { animated: true }).flatten({ background: 'gray' }).raw().toBuffer();
const isSame = async (first, second) => (await pixelsOf(first)).equals(await pixelsOf(second));
const GRAPHICS = {
  'palette.png': () => sample('palette.png'),
  'red.png': () => sample('red.png'),
  'a screenshot': screenshot,
  'a logo': logo,
  'a diagram': diagram,
  'pixel art': pixelArt,
  'pixel art of one pixel a cell': () => pixelArt(2, 1),
  'a lossless WebP': async () =>
    sharp(await diagram())
      .webp({ lossless: true })
      .toBuffer(),
  'a screen recording': screenRecording,
};

describe('graphics', () => {
  test.each(Object.entries(GRAPHICS))('%s becomes an exact WebP that is no larger', async (_, draw) => {
    const source = await draw();
    const { bytes } = await render(source, { f: 'webp' });
    expect([isLossless(bytes), await isSame(bytes, source)]).toEqual([true, true]);
    expect(bytes.length).toBeLessThanOrEqual(source.length);
  });

  test('palette.png is about 4 KB as a WebP, and a palette of under 25 KB when it is scaled', async () => {
    const source = sample('palette.png');
    expect((await render(source, { f: 'webp' })).bytes.length).toBeLessThan(5000);
    const { bytes } = await render(source, { w: 600 });
    expect([(await sharp(bytes).metadata()).isPalette, bytes.length < 25_000]).toEqual([true, true]);
    expect(await difference(bytes, await sharp(source).resize(600).toBuffer())).toBeLessThan(2);
    expect((await render(source, { w: 600, f: 'webp' })).bytes.length).toBeLessThan(source.length);
  });

  test('a gradient behind text does not turn into bands', async () => {
    const sky = '<linearGradient id="g"><stop stop-color="navy"/><stop offset="1" stop-color="pink"/></linearGradient>';
    const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="900" height="300">${sky}<rect width="900" height="300" fill="url(#g)"/><text y="99" font-size="60">Hello</text></svg>`;
    const source = await sharp(Buffer.from(svg)).png().toBuffer();
    const { bytes } = await render(source, { w: 600 });
    expect(await difference(bytes, await sharp(source).resize(600).toBuffer())).toBeLessThan(1.5);
  });

  test.each([
    [1, 4],
    [4, 2],
    [4, 6],
  ])('pixel art keeps its squares when they go from %i to %i pixels', async (from, to) => {
    const { bytes } = await render(pixelArt(1, from), { w: 64 * to, enlarge: true, f: 'webp' });
    expect(await isSame(bytes, await pixelArt(1, to))).toBe(true);
  });

  test('a JPEG has full chroma at a high quality, and for a graphic', async () => {
    const chromaOf = async (...args) => (await sharp((await render(...args)).bytes).metadata()).chromaSubsampling;
    expect(await chromaOf(sample('red.png'), { f: 'jpeg', q: 100 })).toBe('4:4:4');
    expect(await chromaOf(sample('red.png'), { f: 'jpeg' })).toBe('4:4:4');
    expect(await chromaOf(grainy().png().toBuffer(), { f: 'jpeg' })).toBe('4:2:0');
  });

  test('an explicit q is lossy at that quality', async () => {
    const expected = await sharp(sample('palette.png')).webp({ quality: 30, effort: 2 }).toBuffer();
    expect((await render(sample('palette.png'), { f: 'webp', q: 30 })).bytes.equals(expected)).toBe(true);
  });
});

describe('photographs', () => {
  test.each([
    ['a PNG', () => grainy().png().toBuffer()],
    ['a grey PNG', () => grainy().toColourspace('b-w').png().toBuffer()],
    [
      'a product on white',
      () => grainy(200, 200).extend({ left: 200, top: 200, background: 'white' }).png().toBuffer(),
    ],
    ['a GIF of a video', () => animation([grainy(200, 200, 1), grainy(200, 200, 2)], 'gif', { effort: 1 })],
  ])('%s becomes a lossy WebP', async (_, draw) => {
    const source = await draw();
    const { bytes } = await render(source, { f: 'webp' });
    expect([isLossless(bytes), bytes.length < source.length / 2]).toEqual([false, true]);
  });

  test('an ordinary JPEG gets exactly what sharp gives', async () => {
    const source = await grainy().jpeg({ quality: 90 }).toBuffer();
    const expected = await sharp(source).resize(300, 200).jpeg({ quality: 80 }).toBuffer();
    expect((await render(source, { w: 300 })).bytes.equals(expected)).toBe(true);
  });

  test.each([[{}], [{ f: 'webp' }], [{ f: 'avif' }], [{ w: 560 }]])(
    'a poor JPEG is not inflated by %j',
    async (job) => {
      const source = await grainy().jpeg({ quality: 35 }).toBuffer();
      expect((await render(source, job)).bytes.length).toBeLessThanOrEqual(source.length);
    },
  );

  test('a TIFF is a JPEG if its alpha is unused, and a PNG if it is used or a JPEG would be heavier', async () => {
    const tiffs = [
      grainy().ensureAlpha(1).tiff({ compression: 'lzw' }).toBuffer(),
      grainy().ensureAlpha(0.5).tiff({ compression: 'lzw' }).toBuffer(),
      magick(['png:-', '-threshold', '60%', '-compress', 'group4', 'tiff:-'], await diagram()),
    ];
    const results = await Promise.all(tiffs.map((tiff) => render(tiff)));
    expect(results.map(({ format }) => format)).toEqual(['jpeg', 'png', 'png']);
  });
});

describe('a job that changes nothing', () => {
  const SECRET = { IFD0: { Artist: 'Somebody' } };
  test.each([
    ['a well-packed JPEG', () => grainy().withExif(SECRET).jpeg({ mozjpeg: true, quality: 60 }).toBuffer()],
    [
      'a JPEG with a video after it',
      async () => Buffer.concat([await grainy().jpeg({ mozjpeg: true }).toBuffer(), Buffer.from('Somebody')]),
    ],
    [
      'a dithered PNG',
      async () =>
        withChunk(await grainy().png({ colours: 16, compressionLevel: 9 }).toBuffer(), 'tEXt', 'Author\0Somebody'),
    ],
    ['a WebP', () => grainy().withExif(SECRET).webp({ quality: 30, effort: 6 }).toBuffer()],
    ['an AVIF', () => grainy(200, 200).avif({ quality: 25, effort: 2 }).toBuffer()],
    [
      'a GIF',
      async () =>
        magick(['gif:-', '-set', 'comment', 'Somebody', '-layers', 'optimize', 'gif:-'], await screenRecording(3)),
    ],
  ])('gives %s no larger, the same to look at, and without metadata', async (_, draw) => {
    const source = await draw();
    for (const parameters of [{}, { w: 2000 }, { q: 100 }]) {
      const { bytes } = await render(source, parameters);
      expect([bytes.length <= source.length, bytes.includes('Somebody')]).toEqual([true, false]);
      expect(await difference(bytes, source)).toBeLessThan(1);
    }
  });

  test('leaks no comment between scans, and no box after an AVIF', async () => {
    const jpeg = await grainy().jpeg({ mozjpeg: true }).toBuffer();
    const lastScan = jpeg.lastIndexOf(Buffer.from('ffda', 'hex'));
    const sources = [
      Buffer.concat([
        jpeg.subarray(0, lastScan),
        Buffer.from('\xff\xfe\0\x0aSomebody', 'latin1'),
        jpeg.subarray(lastScan),
      ]),
      Buffer.concat([
        await grainy(200, 200).avif({ quality: 25, effort: 2 }).toBuffer(),
        Buffer.from('\0\0\0\x10freeSomebody'),
      ]),
    ];
    for (const source of sources) expect((await render(source)).bytes.includes('Somebody')).toBe(false);
  });

  test('still turns a JPEG upright, and within its size', async () => {
    const source = await quadrants(800, 400).withMetadata({ orientation: 6 }).jpeg({ mozjpeg: true }).toBuffer();
    const noisy = await grainy().withMetadata({ orientation: 6 }).jpeg({ mozjpeg: true, quality: 50 }).toBuffer();
    expect(await corners((await render(source)).bytes)).toBe('blue red yellow lime');
    expect((await render(noisy)).bytes.length).toBeLessThanOrEqual(noisy.length);
  });

  test('is not one that fills in a background', async () => {
    const { bytes } = await render(plain('transparent').png({ palette: true }).toBuffer(), { background: 'red' });
    expect(await corners(bytes)).toBe('red red red red');
  });
});
