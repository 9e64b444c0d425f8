import { createHmac } from 'node:crypto';
import express from 'express';
import { describe, expect, test } from 'vitest';
import { environmentOf, report, thumbwell } from '../support/command.ts';
import { BROWSER, send, serve, startOrigin, startProxy } from '../support/network.ts';
import { grainy, jpeg, sizeOf } from '../support/pictures.ts';
import { atPort } from '../support/servers.ts';
import { createWorld, SECRET, startNode, startSite, uidOf } from '../support/site.ts';

const OPEN = { presets: { card: { w: 40, public: true } }, publicSizes: { widths: [64, 128], qualities: [75] } };
const inSeconds = (seconds) => Math.floor(Date.now() / 1000) + seconds;
const pageThrough = async (site, page, options?) =>
  (await send(await serve(express().use(site.thumbs.rewrite(options), (_req, res) => res.send(page))), '/')).text;

describe('expires', () => {
  test('caps max-age, changes no signature, and leads to no stored URL', async () => {
    const site = await startSite();
    const parameters = { w: 40, expires: inSeconds(100) };
    await site.image('cat.jpg', { w: 40 });
    const { headers, cache } = await site.image('cat.jpg', parameters);
    expect([cache, headers['content-location']]).toEqual(['hit; detail=memcached', undefined]);
    expect(Number(headers['cache-control'].match(/^public, max-age=(\d+)$/)[1])).toBeLessThanOrEqual(100);

    const url = site.thumbs.jobUrl('cat.jpg', { ...parameters, expires: new Date(parameters.expires * 1000 + 500) });
    expect([await site.thumbs.url('cat.jpg', parameters), await pageThrough(site, `<img src="${url}">`)]).toEqual([
      url,
      `<img src="${url}">`,
    ]);
    expect((await site.get(url.replace(`${parameters.expires}`, `${parameters.expires + 1}`))).json.code).toBe(
      'bad_token',
    );
  });

  test('makes a URL that has worked a 403 once it is past, and names a value that is no time', async () => {
    const site = await startSite();
    const url = site.thumbs.jobUrl('cat.jpg', { expires: inSeconds(4) });
    expect((await site.get(url)).status).toBe(200);
    await expect
      .poll(async () => (await site.get(url)).json, { interval: 200 })
      .toMatchObject({ status: 403, code: 'expired', detail: expect.stringContaining('expired at 20') });
    for (const expires of ['soon', Date.now(), -1])
      expect(() => site.thumbs.jobUrl('cat.jpg', { expires })).toThrow('expires must be a time in Unix seconds');
  });
});

describe('private', () => {
  test('only a signed job URL reaches it, also for what was made before the setting', async () => {
    const before = await startSite(OPEN);
    await before.addSource('papers/id.jpg', grainy(300, 200).jpeg({ quality: 95 }).toBuffer());
    const [old, collected] = [
      await before.image('papers/id.jpg', { w: 40 }),
      await before.image('papers/id.jpg', { w: 41 }),
    ];
    // Behind a CDN, a collected result keeps its file for a while.
    await before.sql(`update ~.entries set used_at = now() - interval '91 days' where uid = $1`, [uidOf(collected)]);
    const gc = ['gc', '--unused-for', '90d', '--public-url', 'https://cdn.example'];
    expect([(await report(before, ...gc)).collected, (await before.files()).length]).toEqual([1, 2]);
    const plainTag = '<img src="/images/papers/id.jpg" width=20>';
    const converted = (await pageThrough(before, plainTag, { prefix: '/images/' }))
      .match(/src="(.*?)"/)[1]
      .replaceAll('&amp;', '&');

    const site = await startNode(before, { private: ['papers/'] });
    for (const w of [40, 40, 40, 40, 40, 40, 42]) {
      const { status, headers } = await site.image('papers/id.jpg', { w });
      expect([status, headers['cache-control'], headers['content-location']]).toEqual([
        200,
        'private, max-age=300',
        undefined,
      ]);
    }
    const made = (await site.rows()).at(-1).uid;
    expect(made).toMatch('/internal/');
    for (const uid of [uidOf(old), uidOf(collected), made, made.replace('/internal', '')])
      expect((await site.get(`/files/${uid}`)).status).toBe(404);
    for (const query of ['preset=card', 'w=64'])
      expect((await site.get(`/img/papers/id.jpg?${query}`)).json).toMatchObject({
        status: 403,
        detail: expect.stringContaining('private'),
      });
    expect((await site.get(converted)).headers.location).toBe('/images/papers/id.jpg');

    const jobUrl = site.thumbs.jobUrl('papers/id.jpg', { w: 40 });
    const page = `${plainTag}<img src="${jobUrl}">`;
    expect(await pageThrough(site, page, { prefix: '/images/' })).toBe(page);
    expect([
      await site.thumbs.url('papers/id.jpg', { w: 40 }),
      (await site.thumbs.image('papers/id.jpg', { w: 40 })).src,
    ]).toEqual([jobUrl, jobUrl]);
    const env = { ...environmentOf(site), THUMBWELL_PRIVATE: 'papers/' };
    expect((await thumbwell(['warm', '--optimize', '--prefix', 'papers/'], env)).stderr).toMatch(
      'There are no sources there',
    );
    expect((await site.get('/img/cat.jpg?preset=card', BROWSER)).status).toBe(200);
  });

  test('every spelling of it is private', async () => {
    const origin = await startOrigin(async (_req, res) => res.end(await jpeg('red')));
    const world = await createWorld();
    await world.addSource('été/a.jpg', jpeg('red'));
    const mounts = { alias: world.sourcePath('été'), cms: `${origin.url}/assets/` };
    const site = await startNode(world, { ...OPEN, mounts, origins: origin.url, private: ['été', '/cms/drafts/'] });
    const spellings = [
      'été/a.jpg'.normalize('NFD'),
      'ÉTÉ/a.jpg',
      'été\\a.jpg',
      'été./a.jpg',
      'alias/a.jpg',
      'cms/drafts/a.jpg',
    ];
    for (const source of spellings)
      expect([source, (await site.get(`/img/${encodeURIComponent(source)}?w=64`)).status]).toEqual([source, 403]);
    expect((await site.image(`${origin.url}/assets/%64rafts/a.jpg`)).headers['cache-control']).toMatch(/^private/);
    expect((await site.get('/img/cms/drafts-old/a.jpg?w=64')).status).toBe(200);
  });

  test('while Postgres cannot say whose file it is, /files serves none', async () => {
    const before = await startSite({ memcachedServers: false });
    const stored = (await before.image('cat.jpg')).headers['content-location'];
    const wire = await startProxy(Number(new URL(before.options.databaseUrl).port));
    const site = await startNode(before, {
      private: ['cat.jpg'],
      databaseUrl: atPort(before.options.databaseUrl, wire.port),
    });
    wire.cut();
    expect((await site.get(stored)).status).toBe(503);
  });

  test('needs a secret', async () => {
    await expect(startSite({ private: ['a/'], secret: undefined, unsigned: true })).rejects.toThrow(
      'private needs a secret',
    );
  });
});

test('publicSizes need no token, and anything else is told why it does', async () => {
  const site = await startSite({ ...OPEN, origins: 'https://images.test' });
  expect(await sizeOf((await site.get('/img/cat.jpg?w=64')).bytes)).toBe('64x32');
  expect((await site.get('/img/cat.jpg?width=128&q=75&format=auto', BROWSER)).headers['content-type']).toBe(
    'image/avif',
  );
  for (const [tail, reason] of [
    ['cat.jpg?w=65', 'publicSizes.widths (64, 128)'],
    ['cat.jpg', 'publicSizes.widths'],
    ['cat.jpg?w=64&q=76', 'publicSizes.qualities (75)'],
    ['cat.jpg?w=64&dpr=2', 'and not dpr'],
    ['cat.jpg?w=64&preset=card', 'needs a token'],
    ['cat.jpg?w=64&fallback=/a', 'needs a token'],
    ['https%3A%2F%2Fimages.test%2Fa.jpg?w=64', 'needs a token'],
  ])
    expect((await site.get(`/img/${tail}`)).json).toMatchObject({
      status: 403,
      detail: expect.stringContaining(reason),
    });
});

test('a wrong token is told the text that it must cover, and never the right token', async () => {
  const site = await startSite();
  const token = createHmac('sha256', SECRET).update('cat.jpg?dpr=2.0&f=webp').digest('base64url').slice(0, 22);
  const { text, json } = await site.get(`/img/cat.jpg?dpr=2.0&f=webp&s=${token}`);
  expect(json.detail).toMatch(/: cat\.jpg\?dpr=2&format=webp$/);
  expect(text).not.toContain(site.thumbs.jobUrl('cat.jpg', { dpr: 2, f: 'webp' }).slice(-22));
});

test('cors lets the listed origins read images and their errors, and nothing else', async () => {
  const site = await startSite({ cors: ['https://App.test/'] });
  const from = (origin, method?) => ({ method, headers: { origin } });
  const allowed = ({ headers }) => headers['access-control-allow-origin'];
  const made = await site.image('cat.jpg', { f: 'auto' }, from('https://app.test'));
  expect([allowed(made), made.headers.vary]).toEqual(['https://app.test', 'Accept, Origin']);
  for (const path of [made.headers['content-location'], '/img/cat.jpg'])
    expect(allowed(await site.get(path, from('https://app.test')))).toBe('https://app.test');
  expect((await site.image('cat.jpg', {}, from('https://app.test', 'OPTIONS'))).status).toBe(204);

  const otherOrigin = await site.image('cat.jpg', {}, from('https://other.test'));
  expect([
    allowed(otherOrigin),
    otherOrigin.headers.vary,
    allowed(await site.get('/readyz', from('https://app.test'))),
  ]).toEqual([undefined, 'Origin', undefined]);
  expect(allowed(await (await startNode(site, { cors: '*' })).image('cat.jpg'))).toBe('*');
  await expect(startNode(site, { cors: 'app.test' })).rejects.toThrow('cors: must be * or origins');
});
