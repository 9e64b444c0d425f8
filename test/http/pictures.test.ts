import { expect, test } from 'vitest';
import { apng, colourAt, grainy, jpeg, plain, sample } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

const [NFC, NFD] = ['NFC', 'NFD'].map((form) => 'été/café.jpg'.normalize(form));

test('a name is found in either Unicode form, an exact match wins, and a purge by either finds it', async () => {
  const site = await startSite();
  await site.addSource(NFD, jpeg('blue'));
  expect(await colourAt((await site.image(NFC, { w: 20 })).bytes)).toBe('blue');
  expect(await site.thumbs.purge({ source: NFD })).toEqual({ purged: 1 });

  await site.addSource(NFC, jpeg('lime'));
  const colours = [NFC, NFD].map(async (name) => colourAt((await site.image(name, { w: 20 })).bytes));
  expect(await Promise.all(colours)).toEqual(['lime', 'blue']);
  expect(await site.thumbs.purge({ prefix: 'été/'.normalize('NFC') })).toEqual({ purged: 2 });
});

test('&amp; in a job URL is read as &', async () => {
  const site = await startSite();
  const answer = await site.get(site.thumbs.jobUrl('cat.jpg', { w: 20, f: 'webp' }).replaceAll('&', '&amp;'));
  expect([answer.status, answer.headers['content-type']]).toEqual([200, 'image/webp']);
});

test('format=auto gives WebP where AVIF would be heavier than the source, or stop it moving', async () => {
  const site = await startSite();
  await site.addSource('photo.png', grainy(200, 200).png().toBuffer());
  await site.addSource('palette.png', sample('palette.png'));
  await site.addSource('moving.png', apng([{ image: grainy(40, 40) }, { image: plain('blue', 40, 40) }]));
  const headers = { accept: 'image/avif,image/webp,*/*' };
  const types = ['photo.png', 'palette.png', 'moving.png'].map(
    async (name) => (await site.image(name, { f: 'auto' }, { headers })).headers['content-type'],
  );
  expect(await Promise.all(types)).toEqual(['image/avif', 'image/webp', 'image/webp']);
});

test("an entry records its source's bytes and upright size, in both tiers", async () => {
  const site = await startSite();
  const source = await plain('red', 400, 200).withMetadata({ orientation: 6 }).jpeg().toBuffer();
  await site.addSource('turned.jpg', source);
  await site.image('turned.jpg', { w: 20 });
  const facts = { sourceSize: source.length, sourceWidth: 200, sourceHeight: 400, sourceFrames: 1 };
  const read = () => site.parts.lookup.index.read(site.thumbs.signature('turned.jpg', { w: 20 }));
  expect(await read()).toMatchObject({ ...facts, tier: 'memcached' });
  await site.memcached.flush();
  expect(await read()).toMatchObject({ ...facts, tier: 'postgres' });
});

test.each([
  ['another render', {}, (site) => site.image('cat.jpg', { w: 30 })],
  ['a check of its source', { revalidate: 0 }, () => {}],
])('an old entry gets those facts from %s', async (_, options, readSource) => {
  const site = await startSite(options);
  await site.image('cat.jpg', { w: 20 });
  await site.sql('update ~.entries set source_size = null, source_width = null, source_height = null');
  await site.memcached.flush();
  expect((await site.image('cat.jpg', { w: 20 })).cache).toBe('hit; detail=postgres');

  await readSource(site);
  const read = () => site.parts.lookup.index.read(site.thumbs.signature('cat.jpg', { w: 20 }));
  await expect.poll(read).toMatchObject({ sourceWidth: 400, sourceHeight: 200, tier: 'memcached' });
});
