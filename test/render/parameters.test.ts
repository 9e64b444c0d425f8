import fc from 'fast-check';
import sharp from 'sharp';
import { describe, expect, test } from 'vitest';
import { isFullRun } from '../support/mode.ts';
import {
  animation,
  colourAt,
  corners,
  difference,
  grainy,
  memoized,
  pixelAt,
  plain,
  quadrants,
  sizeOf,
  texture,
} from '../support/pictures.ts';
import { render } from '../support/render.ts';

const SECOND_FRAME = ['white', 'black', 'gray', 'red'];
const sources = {
  still: () => quadrants().png().toBuffer(),
  // Stored on its side, so that anything done before it is upright shows.
  'turned JPEG': () =>
    quadrants(200, 400, ['lime', 'yellow', 'red', 'blue'])
      .withMetadata({ orientation: 6 })
      .jpeg({ quality: 100, chromaSubsampling: '4:4:4' })
      .toBuffer(),
  GIF: () => animation([quadrants(), quadrants(400, 200, SECOND_FRAME)], 'gif', { delay: [50, 120], loop: 3 }),
  'animated WebP': () =>
    animation([quadrants(), quadrants(400, 200, SECOND_FRAME)], 'webp', { delay: [50, 120], loop: 3, lossless: true }),
};

// Each source is 400×200 and shows red, lime, blue and yellow.
const CASES = [
  [{}, '400x200', 'red lime blue yellow'],
  [{ w: 100 }, '100x50', 'red lime blue yellow'],
  [{ h: 100 }, '200x100', 'red lime blue yellow'],
  [{ w: 100, dpr: 1.5 }, '150x75', 'red lime blue yellow'],
  [{ w: 800 }, '400x200', 'red lime blue yellow'],
  [{ w: 800, enlarge: true }, '800x400', 'red lime blue yellow'],
  [{ w: 100, h: 100 }, '100x50', 'red lime blue yellow'],
  [{ w: 100, h: 100, fit: 'outside' }, '200x100', 'red lime blue yellow'],
  [{ w: 100, h: 100, fit: 'fill' }, '100x100', 'red lime blue yellow'],
  [{ w: 100, h: 100, fit: 'cover' }, '100x100', 'red lime blue yellow'],
  [{ w: 900, h: 900, fit: 'cover' }, '200x200', 'red lime blue yellow'],
  [{ w: 100, h: 100, fit: 'cover', gravity: 'west' }, '100x100', 'red red blue blue'],
  [{ w: 200, h: 40, fit: 'cover', gravity: 'southeast' }, '200x40', 'blue yellow blue yellow'],
  [{ w: 60, h: 100, fit: 'cover', gravity: '0.75,0.5' }, '60x100', 'lime lime yellow yellow'],
  [{ w: 100, h: 100, fit: 'contain', background: 'black' }, '100x100', 'black black black black'],
  [{ w: 100, h: 100, fit: 'contain', gravity: 'north', background: 'fff' }, '100x100', 'red lime white white'],
  [{ crop: '200,0,200,200' }, '200x200', 'lime lime yellow yellow'],
  [{ crop: '0,100,400,100', w: 200 }, '200x50', 'blue yellow blue yellow'],
  [{ crop: '300,150,999,999' }, '100x50', 'yellow yellow yellow yellow'],
  [{ crop: '0,0,400,100', w: 50, h: 50, fit: 'cover', gravity: 'east' }, '50x50', 'lime lime lime lime'],
  [{ rotate: 90 }, '200x400', 'blue red yellow lime'],
  [{ rotate: 180, w: 100 }, '100x50', 'yellow blue lime red'],
  [{ rotate: -90, w: 100 }, '100x200', 'lime yellow red blue'],
  [{ rotate: 45, w: 100, background: 'black' }, '100x100', 'black black black black'],
  [{ flip: true }, '400x200', 'blue yellow red lime'],
  [{ flip: 'horizontal', w: 100 }, '100x50', 'lime red yellow blue'],
  [{ flip: 'both' }, '400x200', 'yellow blue lime red'],
  [{ flip: 'horizontal', rotate: 90, crop: '0,0,400,100', h: 200 }, '50x200', 'lime lime red red'],
  [{ rotate: 90, w: 100, h: 80, fit: 'cover', gravity: 'north' }, '100x80', 'blue red blue red'],
  [{ w: 200, blur: 2, sharpen: 1 }, '200x100', 'red lime blue yellow'],
];

describe.each(Object.entries(sources))('%s', (kind, draw) => {
  const source = memoized(draw);
  const isAnimated = /GIF|WebP/.test(kind);

  test.each(CASES)('%j', async (parameters, size, colours) => {
    const { bytes, width, height } = await render(source(), parameters);
    expect([await sizeOf(bytes), `${width}x${height}`, await corners(bytes)]).toEqual([size, size, colours]);
    if (!isAnimated) return;

    expect(await sharp(bytes).metadata()).toMatchObject({ pages: 2, delay: [50, 120], loop: 3 });
    const recoloured = colours.replace(
      /red|lime|blue|yellow/g,
      (name) => SECOND_FRAME[['red', 'lime', 'blue', 'yellow'].indexOf(name)],
    );
    expect(await corners(bytes, 1)).toBe(recoloured);
  });

  test('blur, sharpen and grayscale', async () => {
    const pixel = async (parameters, x, y) => pixelAt((await render(source(), parameters)).bytes, x, y);
    expect((await pixel({ blur: 10 }, 0.485, 0.1))[1]).toBeGreaterThan(40);
    expect(await pixel({ blur: 10 }, 0.1, 0.99)).toSatisfy(([red, green]) => red < 24 && green < 24); // nothing from the next frame
    expect(await pixel({ grayscale: true }, 0.1, 0.1)).toSatisfy((rgba) =>
      rgba.slice(0, 3).every((value) => Math.abs(value - 128) < 4),
    );
    const [soft, crisp] = [await render(source(), { blur: 3 }), await render(source(), { blur: 3, sharpen: 3 })];
    expect(await difference(soft.bytes, crisp.bytes)).toBeGreaterThan(0.1);
  });

  test.each(['jpeg', 'png', 'webp', 'avif', 'gif'])('to %s', async (format) => {
    const { bytes } = await render(source(), { w: 100, format });
    const { mediaType, pages = 1 } = await sharp(bytes).metadata();
    const frames = isAnimated && /gif|webp/.test(format) ? 2 : 1;
    expect([mediaType, pages, await corners(bytes)]).toEqual([`image/${format}`, frames, 'red lime blue yellow']);
  });
});

test.each(['attention', 'entropy'])(
  'gravity=%s finds the subject, and keeps to it in an animation',
  async (gravity) => {
    const subject = await texture(100, 100).png().toBuffer();
    const frame = (left, colour) => plain(colour, 400, 100).composite([{ input: subject, left, top: 0 }]);
    const parameters = { w: 100, h: 100, fit: 'cover', gravity };
    expect(await colourAt((await render(frame(300, 'gray').png().toBuffer(), parameters)).bytes)).not.toBe('gray');

    const { bytes } = await render(animation([frame(300, 'gray'), frame(0, 'white')], 'gif'), parameters);
    expect([await sizeOf(bytes), await colourAt(bytes, 0.5, 0.5, 1)]).toEqual(['100x100', 'white']);
  },
);

test('frame picks one frame', async () => {
  const { bytes } = await render(sources.GIF(), { frame: 1, w: 100 });
  expect([(await sharp(bytes).metadata()).pages, await corners(bytes)]).toEqual([1, SECOND_FRAME.join(' ')]);
  await expect(render(sources.GIF(), { frame: 2 })).rejects.toThrow('frame must be from 0 to 1');
  await expect(render(sources.still(), { frame: 1 })).rejects.toThrow('frame must be from 0 to 0');
});

test.each(['jpeg', 'webp', 'avif'])('q trades bytes for quality in %s', async (format) => {
  const source = texture(200, 200).png().toBuffer();
  const [low, high] = [await render(source, { format, q: 10 }), await render(source, { format, q: 95 })];
  expect(low.bytes.length).toBeLessThan(high.bytes.length);
});

test('q gives a photograph in a PNG a palette', async () => {
  const isPalette = async (q) =>
    (await sharp((await render(grainy().png().toBuffer(), { q })).bytes).metadata()).isPalette;
  expect([await isPalette(undefined), await isPalette(80)]).toEqual([false, true]);
});

test('new and transparent areas stay transparent, or take the background', async () => {
  const colour = async (source, parameters) =>
    colourAt((await render(source.png().toBuffer(), parameters)).bytes, 0.05, 0.05);
  const padded = { w: 100, h: 100, fit: 'contain' };
  expect(await colour(plain('blue'), padded)).toBe('transparent');
  expect(await colour(plain('blue'), { ...padded, grayscale: true })).toBe('transparent');
  expect(await colour(plain('blue'), { ...padded, f: 'jpeg' })).toBe('white');
  expect(await colour(plain('blue'), { rotate: 30, f: 'jpeg' })).toBe('white');
  expect(await colour(plain('blue'), { ...padded, f: 'jpeg', background: '00000080' })).toBe('gray');
  expect(await colour(plain('gray').toColourspace('b-w'), { ...padded, background: 'red' })).toBe('red');
  expect(await colour(plain('transparent'), { f: 'jpeg' })).toBe('white');
  expect(await colour(plain('transparent').toColourspace('b-w'), { background: 'red' })).toBe('red');
});

test('a crop outside the picture says how large the picture is', async () => {
  await expect(render(sources.still(), { crop: '400,0,10,10' })).rejects.toThrow(
    'crop lies outside the picture, which is 400×200',
  );
});

test('any combination on any shape gives the size that is recorded, within its box', async () => {
  const side = fc.integer({ min: 1, max: 60 });
  const optional = fc.record(
    {
      fit: fc.constantFrom('inside', 'cover', 'contain', 'fill'),
      gravity: fc.constantFrom('southeast', 'attention', 'entropy', '0,1'),
      enlarge: fc.boolean(),
      crop: fc.tuple(side, side).map((size) => `0,0,${size}`),
      rotate: fc.constantFrom(90, 180, 33),
      flip: fc.constantFrom('horizontal', 'vertical'),
      blur: fc.constant(1),
      sharpen: fc.constant(1),
      grayscale: fc.boolean(),
    },
    { requiredKeys: [] },
  );
  await fc.assert(
    fc.asyncProperty(
      side,
      side,
      side,
      side,
      optional,
      fc.boolean(),
      async (width, height, w, h, others, isAnimated) => {
        const frames = [plain('red', width, height), plain('blue', width, height)];
        const result = await render(isAnimated ? animation(frames, 'gif', { effort: 1 }) : frames[0].png().toBuffer(), {
          w,
          h,
          ...others,
        });
        expect(await sharp(result.bytes).metadata()).toMatchObject({
          width: result.width,
          height: result.height,
          ...(isAnimated && { pages: 2 }),
        });
        expect([result.width <= w, result.height <= h]).toEqual([true, true]);
        if (others.fit === 'contain' || (others.enlarge && /cover|fill/.test(others.fit)))
          expect([result.width, result.height]).toEqual([w, h]);
      },
    ),
    { numRuns: isFullRun ? 300 : 60 },
  );
});
