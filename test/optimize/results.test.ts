import { rm, utimes, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import sharp from 'sharp';
import { describe, expect, test } from 'vitest';
import { skipAhead } from '../support/clock.ts';
import { environmentOf, report, thumbwell } from '../support/command.ts';
import { diagram, screenRecording } from '../support/drawings.ts';
import { BROWSER, holdNext } from '../support/network.ts';
import { apng, difference, grainy, jpeg, sample, withChunk } from '../support/pictures.ts';
import { ADMIN, startSite } from '../support/site.ts';
import { asking, photo, startShop, typeOf } from './shop.ts';

test('the original goes out at once and briefly, the result is made once, and then it is served in place', async () => {
  const site = await startShop({}, undefined, { spawnsEncoder: true });
  const render = holdNext(site.parts.maker.renderer, 'open', 'before');
  const first = await Promise.all(['photo.jpg', 'photo.jpg', 'photo.jpg?v=1'].map((name) => site.see(name)));
  await render.reached;
  for (const { headers, bytes } of first) {
    expect([headers['cache-control'], headers.vary, bytes.equals(await photo())]).toEqual([
      'public, max-age=5',
      'Accept',
      true,
    ]);
  }
  render.open();

  const { headers, bytes, cache } = await site.settled('photo.jpg?v=2');
  expect(headers).toMatchObject({
    'content-type': 'image/avif',
    vary: 'Accept',
    'cache-control': 'public, max-age=86400',
  });
  expect([headers['content-location'], cache, site.renders()]).toEqual([undefined, 'hit; detail=memcached', 1]);
  expect(bytes.length).toBeLessThan((await photo()).length / 2);
  expect(await difference(bytes, await photo())).toBeLessThan(4);
});

test('it picks from Accept, and a navigation, a download tool and a range get the original', async () => {
  const site = await startShop();
  await site.settled('photo.jpg');
  expect(typeOf(await site.settled('photo.jpg', asking({ accept: 'image/webp,image/avif;q=0' })))).toBe('image/webp');
  for (const more of [{ accept: '*/*' }, { accept: `text/html,${BROWSER.headers.accept}` }, { range: 'bytes=0-9' }]) {
    const { headers } = await site.see('photo.jpg', asking(more));
    expect(headers).toMatchObject({
      'content-type': 'image/jpeg',
      vary: 'Accept',
      'cache-control': 'public, max-age=86400',
    });
  }
  // No cache would know that the answer depends on this header.
  expect(typeOf(await site.see('photo.jpg', asking({ 'sec-fetch-mode': 'navigate' })))).toBe('image/avif');
  expect(typeOf(await (await startShop({ formats: ['webp'] })).settled('photo.jpg'))).toBe('image/webp');
});

test("only a result's own ETag earns it a 304, and a range never joins its bytes to the original's", async () => {
  const site = await startShop();
  const plain = (await site.see('photo.jpg', {})).headers;
  const first = (await site.see('photo.jpg')).headers;
  const { headers } = await site.settled('photo.jpg');
  expect([first.etag, first['last-modified'], headers['accept-ranges']]).toEqual([undefined, undefined, undefined]);
  const outcomeOf = async (more) => {
    const answer = await site.see('photo.jpg', asking(more));
    return [answer.status, answer.headers.etag, answer.headers.vary];
  };
  expect(await outcomeOf({ 'if-none-match': headers.etag })).toEqual([304, headers.etag, 'Accept']);
  for (const more of [
    { 'if-none-match': plain.etag },
    { 'if-modified-since': plain['last-modified'] },
    { range: 'bytes=9-', 'if-range': headers.etag },
  ])
    expect([more, await outcomeOf(more)]).toEqual([more, [200, headers.etag, 'Accept']]);
});

test('a replaced or deleted file shows on the very next request, and one that is only touched costs no render', async () => {
  const site = await startShop({}, undefined, { revalidate: 0.001 });
  const { headers } = await site.settled('photo.jpg');
  await utimes(site.sourcePath('photo.jpg'), 1, 1);
  expect([typeOf(await site.see('photo.jpg')), site.renders()]).toEqual(['image/avif', 1]);

  await site.addSource('photo.jpg', photo(2));
  expect((await site.see('photo.jpg', asking({ 'if-none-match': headers.etag }))).bytes.equals(await photo(2))).toBe(
    true,
  );
  expect(await difference((await site.settled('photo.jpg')).bytes, await photo(2))).toBeLessThan(4);
  await expect.poll(site.rows).toHaveLength(1);

  await rm(site.sourcePath('photo.jpg'));
  expect((await site.see('photo.jpg')).status).toBe(404);
});

describe('what it makes of each picture', () => {
  test.each([
    ['a.png', diagram],
    ['a.gif', () => screenRecording(3)],
    ['moving.png', () => apng([{ image: sharp(sample('red.png')) }, { image: sharp(sample('red.png')).flop() }])],
  ])('%s keeps every pixel and frame', async (name, draw) => {
    const site = await startShop({}, undefined, { spawnsEncoder: name === 'a.gif' });
    await site.addSource(name, draw());
    const answer = await site.settled(name);
    const { pages = 1 } = await sharp(answer.bytes).metadata();
    expect([typeOf(answer), pages > 1, await difference(answer.bytes, await draw())]).toEqual([
      'image/webp',
      name !== 'a.png',
      0,
    ]);
  });

  test('a wide gamut keeps its profile, and sRGB drops it', async () => {
    const site = await startShop();
    for (const profile of ['p3', 'srgb']) {
      const source = await grainy(300, 200).withIccProfile(profile).jpeg({ quality: 95 }).toBuffer();
      await site.addSource(`${profile}.jpg`, source);
      const { bytes } = await site.settled(`${profile}.jpg`);
      const { format, hasProfile } = await sharp(bytes).metadata();
      expect([format, hasProfile, (await difference(bytes, source)) < 4]).toEqual(['heif', profile === 'p3', true]);
    }
  });

  test.each([
    ['not_smaller', 'a.webp', () => grainy(300, 200).webp({ quality: 5 }).toBuffer()],
    ['animation', 'a.gif', () => screenRecording(2), 'image/avif'],
    ['detail', 'a.png', diagram, 'image/avif,image/*'],
    ['colour', 'a.png', async () => withChunk(await diagram(), 'cICP', [12, 13, 0, 1])],
    ['colour', 'a.png', async () => withChunk(await diagram(), 'gAMA', [0, 1, 0x86, 0xa0])],
    ['unreadable', 'a.jpg', async () => (await photo()).subarray(0, 3000)],
    ['orientation', 'a.webp', () => grainy().withMetadata({ orientation: 6 }).webp().toBuffer()],
    ['too_large', 'a.jpg', () => jpeg('red', 17_000, 8)],
  ])(
    '%s is remembered for %s, and the original is served',
    async (reason, name, draw, accept = BROWSER.headers.accept) => {
      const site = await startShop({}, undefined, { spawnsEncoder: reason === 'unreadable' });
      await site.addSource(name, draw());
      await site.settled(name, asking({ accept }));
      const { bytes, headers } = await site.settled(name, asking({ accept }));
      expect([bytes.equals(await draw()), headers['cache-control'], site.renders()]).toEqual([
        true,
        'public, max-age=86400',
        1,
      ]);
      expect((await report(site, 'stats')).optimized.unhelped).toEqual([{ source: name, bytes: bytes.length, reason }]);
      expect(await report(site, 'verify')).toMatchObject({ entries: 1, remaining: 0 });
    },
  );
});

test('it makes and serves nothing that express.static would refuse, or that is excluded', async () => {
  const site = await startShop({ exclude: ['drafts/'] });
  for (const name of ['.secret.jpg', '.git/a.jpg', 'drafts/a.jpg', 'é.jpg'.normalize('NFD')])
    await site.addSource(name, photo());
  await writeFile(join(site.folder, 'outside.jpg'), await photo());
  const names = [
    '.secret.jpg',
    '%2egit/a.jpg',
    '..%2foutside.jpg',
    '../outside.jpg',
    '%C3%A9.jpg',
    'photo.jpg%00.jpg',
    '%zz.jpg',
  ];
  for (const name of names) expect([name, (await site.settled(name)).status >= 400]).toEqual([name, true]);
  expect(typeOf(await site.settled('drafts/a.jpg'))).toBe('image/jpeg');
  expect((await site.see('photo.jpg', { ...BROWSER, method: 'POST' })).status).toBe(404);
  expect([await site.rows(), site.complaints()]).toEqual([[], []]);
});

test("a guard's Cache-Control and Vary stand, and the result has no other URL", async () => {
  const guard = (_req, res, next) => res.set({ 'Cache-Control': 'private, max-age=9', Vary: 'Cookie' }) && next();
  const site = await startShop({ maxAge: '1y' }, guard);
  expect((await site.see('photo.jpg')).headers['cache-control']).toBe('private, max-age=5');
  expect((await site.settled('photo.jpg')).headers).toMatchObject({
    'content-type': 'image/avif',
    'cache-control': 'private, max-age=9',
    vary: 'Cookie, Accept',
  });

  const [{ uid }] = await site.rows();
  for (const guess of [
    uid,
    uid.replace('/internal', ''),
    uid.replaceAll('/', '%2f'),
    uid.replace('internal', '%69nternal'),
  ])
    expect([guess, (await site.get(`/_thumbwell/files/${guess}`)).status]).toEqual([guess, 404]);
});

test('it is inspected, purged and collected like all else, and a lost file is made again', async () => {
  const site = await startShop();
  await site.settled('photo.jpg');
  expect(await report(site, 'inspect', 'photo.jpg')).toMatchObject([{ kind: 'inPlace', store: 'intact', agree: true }]);
  const removals = [
    () => site.thumbs.purge({ source: 'photo.jpg' }),
    () => report(site, 'gc', '--max-size', '0'),
    async () => {
      await rm(site.storePath((await site.files())[0]));
      skipAhead(10_001); // after which a copy in memory is checked against its file
    },
  ];
  for (const remove of removals) {
    await remove();
    expect([await site.files(), typeOf(await site.see('photo.jpg'))]).toEqual([[], 'image/jpeg']);
    expect(typeOf(await site.settled('photo.jpg'))).toBe('image/avif');
  }
});

test('a render that runs out of time is remembered, and is a fault', async () => {
  const site = await startShop({}, undefined, { spawnsEncoder: true, limits: { renderMs: 1 } });
  expect([typeOf(await site.settled('photo.jpg')), await site.rows()]).toMatchObject([
    'image/jpeg',
    [{ declined: 'timeout' }],
  ]);
  expect((await site.health()).faults).toMatchObject([{ part: 'render' }]);
});

test('a fault of ours sends the original, and is seen', async () => {
  const site = await startShop();
  await site.sql('alter table ~.entries rename to hidden');
  expect(await site.see('photo.jpg')).toMatchObject({ status: 200, headers: { 'content-type': 'image/jpeg' } });
  expect((await site.health()).status).toBe('degraded');
});

test('warm --optimize does a folder beforehand, and operators see the gain', async () => {
  const site = await startShop();
  await site.addSource('tiny.webp', grainy(300, 200).webp({ quality: 5 }).toBuffer());
  await site.addSource('notes.txt', 'not a picture');
  expect(await thumbwell(['warm', '--optimize', '--json'], environmentOf(site))).toMatchObject({ code: 0 });
  const { bytes } = await site.see('photo.jpg');
  expect([typeOf(await site.see('photo.jpg', asking({ accept: 'image/webp' }))), site.renders()]).toEqual([
    'image/webp',
    0,
  ]);
  expect((await site.see('tiny.webp')).cache).toBeUndefined();

  const admin = async (path) => (await site.get(`/_thumbwell${path}`, { headers: ADMIN })).text;
  expect(await admin('/metrics')).toContain(
    `saved_bytes_total{format="avif"} ${(await photo()).length - bytes.length}\n`,
  );
  expect(await admin('/metrics')).toContain('unhelped_bytes_total{reason="not_smaller"}');
  expect(await admin('/admin')).toMatch(/saved of .* in 3 images.*tiny\.webp.*no encoding was smaller/s);
  expect((await thumbwell(['stats'], environmentOf(site))).stdout).toMatch(
    /3 images; .* saved.*tiny\.webp +no encoding was smaller/s,
  );
});

test('a wrong option is named', async () => {
  const { thumbs } = await startSite();
  expect(() => thumbs.optimize({ formats: ['jxl'] })).toThrow('optimize(): formats.0: must be avif or webp');
  expect(() => thumbs.optimize({ maxAge: 'long' })).toThrow('optimize(): maxAge: must be milliseconds');
  expect(() => thumbs.optimize({ prefx: '/' })).toThrow('Unknown setting prefx');
});

test('a disk that hangs on the first request for a file does not hold up its visitor', async () => {
  const site = await startShop();
  const read = holdNext(site.parts.sources, 'read', 'before');
  expect((await site.see('photo.jpg')).bytes.equals(await photo())).toBe(true);
  await read.reached;
  read.open();
});
