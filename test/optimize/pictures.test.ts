// What optimize() sends, as Chromium shows it beside the original.
import { readFile } from 'node:fs/promises';
import express from 'express';
import sharp from 'sharp';
import { beforeAll, describe, expect, test } from 'vitest';
import { perFile } from '../support/cleanup.ts';
import { environmentOf, thumbwell } from '../support/command.ts';
import { diagram } from '../support/drawings.ts';
import { BROWSER, send, serve } from '../support/network.ts';
import { animation, colourAt, grainy, plain, sample, sizeOf } from '../support/pictures.ts';
import { render } from '../support/render.ts';
import { startChromium } from '../support/tools.ts';
import { asking, photo, startApp, startShop, typeOf } from './shop.ts';

const SCRIPT = asking({ accept: 'image/webp,*/*' });

let page;
beforeAll(async () => {
  page = await (await startChromium(perFile)).newPage();
  // ImageDecoder needs a secure context, which loopback is.
  await page.goto(await serve((_req, res) => res.end('<!doctype html>'), perFile));
});

/** The RGBA of one frame, and the size at which the picture is laid out. */
async function shown(bytes, frameIndex = 0) {
  const { base64, ...size } = await page.evaluate(
    async ([given, type, frameIndex]) => {
      const data = Uint8Array.from(atob(given), (letter) => letter.charCodeAt(0));
      const image = new Image();
      image.src = URL.createObjectURL(new Blob([data]));
      await image.decode();
      const { naturalWidth: width, naturalHeight: height } = image;
      const context = new OffscreenCanvas(width, height).getContext('2d');
      context.drawImage(
        frameIndex ? (await new ImageDecoder({ data, type }).decode({ frameIndex })).image : image,
        0,
        0,
      );
      return { width, height, base64: new Uint8Array(context.getImageData(0, 0, width, height).data).toBase64() };
    },
    [bytes.toString('base64'), `image/${(await sharp(bytes).metadata()).format}`, frameIndex],
  );
  return { ...size, data: Buffer.from(base64, 'base64') };
}

const channel = ({ data }, index) => data.filter((_, at) => at % 4 === index);
const largestChange = (a, b) => a.reduce((most, value, at) => Math.max(most, Math.abs(value - b[at])), 0);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
/** The mean step between neighbours. */
const grainOf = (values) => mean(values.map((value, at) => Math.abs(value - (values[at - 1] ?? value))));
const raw = (bytes) => sharp(bytes, { animated: true }).ensureAlpha().raw().toBuffer();

/** dense.jpg, with 72 pixels to the inch across and the width that goes with that. */
function denseOnlyDownwards() {
  const bytes = Buffer.from(sample('dense.jpg'));
  bytes.writeUInt32BE(72, bytes.indexOf(Buffer.from('0000009000000001', 'hex')));
  bytes.writeUInt16BE(400, bytes.indexOf(Buffer.from('a0020003', 'hex')) + 8);
  return bytes;
}

async function optimized(name, { bytes = sample(name), options = {}, request = undefined, settings = {} } = {}) {
  const site = await startShop(options, undefined, settings);
  await site.addSource(name, bytes);
  const answer = await site.settled(name, request);
  expect(answer.bytes.length).toBeLessThanOrEqual((await bytes).length);
  return { ...answer, site, reason: (await site.rows())[0]?.declined };
}

describe('the same picture', () => {
  test.each([
    ['dense.jpg', 'density'],
    ['tall.jpg', 'density', denseOnlyDownwards()],
    ['gain3.jpg', 'colour'],
    ['chrm.png', 'colour'],
    ['deep.png', 'depth', grainy(200, 100).toColourspace('rgb16').png().toBuffer()],
    ['shadow.png', 'transparency', undefined, { formats: ['avif'] }],
  ])('%s is left as it is, because of its %s', async (name, reason, given?, options?) => {
    const bytes = (await given) ?? sample(name);
    const answer = await optimized(name, { bytes, options });
    expect([answer.reason, answer.bytes.equals(bytes)]).toEqual([reason, true]);
  });

  test.each(['gamma.png', 'one-frame.png'])('%s has the same colours', async (name) => {
    const { bytes, reason } = await optimized(name);
    expect([reason, largestChange((await shown(bytes)).data, (await shown(sample(name))).data)]).toEqual([
      null,
      expect.toSatisfy((change) => change <= 1),
    ]);
  });

  test.each(['shadow.png', 'inset.gif'])('%s has the same alpha', async (name) => {
    const { bytes, reason } = await optimized(name);
    expect([reason, largestChange(channel(await shown(bytes), 3), channel(await shown(sample(name)), 3))]).toEqual([
      null,
      expect.toSatisfy((change) => change <= 2),
    ]);
  });

  test.each(['dusk.png', 'paper.png'])('%s keeps its grain, in a third of the bytes', async (name) => {
    const { bytes } = await optimized(name);
    expect(grainOf(channel(await shown(bytes), 1)) / grainOf(channel(await shown(sample(name)), 1))).toBeGreaterThan(
      0.7,
    );
    expect(bytes.length).toBeLessThan(sample(name).length / 3);
  });

  test.each([
    ['red420.jpg', 0],
    ['blank-first.gif', 3],
  ])('the red text of %s stays sharp and red', async (name, frame) => {
    const { bytes } = await optimized(name);
    const [got, wanted] = [await shown(bytes, frame), await shown(sample(name), frame)];
    const text = [...channel(wanted, 0).keys()].filter((at) => at < wanted.width * 80 && wanted.data[at * 4] > 150);
    expect(text.length).toBeGreaterThan(300);
    for (const index of [0, 1, 2])
      expect(Math.abs(mean(text.map((at) => got.data[at * 4 + index] - wanted.data[at * 4 + index])))).toBeLessThan(5);
  });

  test('an animation whose frames repeat is still judged, frame against frame', async () => {
    const bytes = animation(
      [1, 1, 1, 2, 2, 3].map((seed) => grainy(160, 120, seed)),
      'gif',
      { keepDuplicateFrames: true, delay: [0, 50, 50, 10, 70, 30] },
    );
    expect(typeOf(await optimized('a.gif', { bytes }))).toBe('image/webp');
  });

  test('thumbnails too have a transparent border, and the frame of an APNG rather than its hidden still', async () => {
    for (const parameters of [{}, { w: 100 }, { f: 'png' }]) {
      const { bytes } = await render(sample('inset.gif'), parameters);
      expect([await colourAt(bytes, 0.01, 0.01), (await sharp(bytes).metadata()).pages ?? 1]).toEqual([
        'transparent',
        1,
      ]);
      expect(await colourAt((await render(sample('one-frame.png'), parameters)).bytes)).toBe('blue');
    }
  });
});

describe('exact pixels', () => {
  test.each(['elevation.png', 'hidden.png'])(
    'are what a script gets of %s, even once a lossy result is stored',
    async (name) => {
      const { site } = await optimized(name);
      const answer = await site.settled(name, SCRIPT);
      expect([typeOf(answer), answer.headers.vary, (await raw(answer.bytes)).equals(await raw(sample(name)))]).toEqual([
        'image/webp',
        'Accept',
        true,
      ]);
    },
  );

  test('lossless takes true or patterns, and takes effect without a purge', async () => {
    const { site, bytes: lossy } = await optimized('tiles/1/a.png', { bytes: sample('elevation.png') });
    const isExact = async (bytes) => (await raw(bytes)).equals(await raw(sample('elevation.png')));
    expect(await isExact(lossy)).toBe(false);
    for (const [lossless, expected] of [
      [true, true],
      [['tiles/**'], true],
      [['*.PNG'], true],
      [['tiles/*.png', 'tile'], false],
    ]) {
      const url = await serve(express().use(site.thumbs.optimize({ lossless }), express.static(site.sourcePath(''))));
      await send(url, '/tiles/1/a.png', BROWSER).then(site.optimized);
      const answer = await send(url, '/tiles/1/a.png', BROWSER);
      expect([lossless, typeOf(answer), await isExact(answer.bytes)]).toEqual([
        lossless,
        expected ? 'image/webp' : 'image/avif',
        expected,
      ]);
    }
    expect((await optimized('a.jpg', { bytes: photo(), options: { lossless: true } })).reason).toBe('exact');
  });
});

describe('bytes where they show', () => {
  test('a large screenshot becomes AVIF, and a small graphic stays lossless', async () => {
    const shot = await optimized('scaled-shot.png');
    expect([typeOf(shot), shot.bytes.length < 50_000]).toEqual(['image/avif', true]);
    expect((await raw((await optimized('a.png', { bytes: diagram() })).bytes)).equals(await raw(await diagram()))).toBe(
      true,
    );
  });

  test('a phone photograph keeps at most 15% of its bytes', async ({ skip }) => {
    skip(!process.env.THUMBWELL_CORPUS, 'it needs a real photograph');
    const bytes = await readFile(`${process.env.THUMBWELL_CORPUS}/photos/08mp-iphone6.jpg`);
    const answer = await optimized('a.jpg', { bytes, settings: { limits: { renderMs: 170_000 } } });
    expect(answer.bytes.length / bytes.length).toBeLessThan(0.15);
  });

  test('maxSide scales a larger photograph down, and no graphic', async () => {
    const options = { maxSide: 150 };
    expect(await sizeOf((await optimized('a.jpg', { bytes: photo(), options })).bytes)).toBe('150x100');
    expect(await sizeOf((await optimized('a.png', { bytes: diagram(), options })).bytes)).toBe(
      await sizeOf(await diagram()),
    );
  });

  test('quality is the least that is used', async () => {
    const sizeAt = async (quality) =>
      (await optimized('a.jpg', { bytes: photo(), settings: { quality } })).bytes.length;
    expect(await sizeAt({ avif: 92 })).toBeGreaterThan(await sizeAt({}));
  });

  test('a small avatar is no heavier under rewrite() too', async () => {
    const site = await startApp((thumbs, folder) =>
      express()
        .use(thumbs.router, thumbs.rewrite({ prefix: '/' }), thumbs.optimize(), express.static(folder))
        .get('/', (_req, res) =>
          res.send('<!doctype html><img src="/photo.jpg" width="120"><img src="/photo.jpg" width="20">'),
        ),
    );
    const sources = async () =>
      [...(await site.see('/', {})).text.matchAll(/src="(.*?)"/g)].map(([, url]) => url.replaceAll('&amp;', '&'));
    for (const url of await sources()) await site.see(url);
    expect(await sources()).toEqual(['/photo.jpg', expect.stringContaining('/files/')]);
  });
});

test('exclude takes patterns', async () => {
  const exclude = ['*.png', 'raw/**', 'a/*/x*y.jpg', '**/old'];
  const site = await startApp((thumbs) =>
    express().use(thumbs.optimize({ exclude }), async (_req, res) => res.type('jpg').send(await photo())),
  );
  const left = ['b.png', 'deep/er/B.PNG', 'raw/1/a.jpg', 'a/b/xy.jpg', 'a/b/x-y.jpg', 'p/q/old/a.jpg', 'old/a.jpg'];
  const taken = ['b.png.jpg', 'p/raw/a.jpg', 'a/b/c/xy.jpg', 'a/b/yx.jpg', 'older/a.jpg'];
  const varying = [];
  for (const name of [...left, ...taken])
    if ((await site.see(`/${name}`)).headers.vary === 'Accept') varying.push(name);
  expect(varying).toEqual(taken);
});

test('purge --in-place has those results made again, and keeps the thumbnails', async () => {
  const { site } = await optimized('a.png', { bytes: plain('red').png().toBuffer() });
  await site.thumbs.warm([{ source: 'a.png', w: 10 }]);
  expect((await thumbwell(['purge', '--in-place'], environmentOf(site))).stdout).toBe('Purged 1 entry.\n');
  expect((await site.files()).length).toBe(1);
  await expect.poll(() => site.settled('a.png').then(site.renders)).toBe(3);
});
