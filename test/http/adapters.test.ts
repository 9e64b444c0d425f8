import { writeFile } from 'node:fs/promises';
import { getRequestListener } from '@hono/node-server';
import express from 'express';
import express4 from 'express4';
import Fastify from 'fastify';
import { Hono } from 'hono';
import { beforeAll, describe, expect, test } from 'vitest';
import { perFile, perTest } from '../support/cleanup.ts';
import { BROWSER, send, serve } from '../support/network.ts';
import { jpeg, sizeOf } from '../support/pictures.ts';
import { ADMIN, startSite } from '../support/site.ts';

const ADAPTERS = {
  'Express 5': ({ router }) => express().use(express.json(), router),
  'Express 4': ({ router }) => express4().use(router),
  'node:http': ({ router }) => router,
  async Fastify({ router }) {
    const app = Fastify().addHook('onRequest', (request, reply, done) => router(request.raw, reply.raw, done));
    await app.ready();
    return app.routing;
  },
  Hono(thumbs) {
    const app = new Hono().all('/_thumbwell/*', (context) => thumbs.fetch(context.req.raw));
    return getRequestListener(app.fetch, { overrideGlobalObjects: false });
  },
};

describe.each(Object.entries(ADAPTERS))('%s', (_, adapt) => {
  let [site, get] = [];
  beforeAll(async () => {
    site = await startSite({ basePath: '/_thumbwell', limits: { sourceBytes: '100KB' } }, perFile);
    const url = await serve(await adapt(site.thumbs), perFile);
    get = (path, request?) => send(url, path.startsWith('/_thumbwell') ? path : `/_thumbwell${path}`, request);
  });

  test('makes and serves thumbnails, with HEAD, conditions and Vary', async () => {
    const jobUrl = site.thumbs.jobUrl('cat.jpg', { w: 40, f: 'auto' });
    const { cache, bytes, headers } = await get(jobUrl, BROWSER);
    expect([cache, await sizeOf(bytes), headers.vary]).toEqual(['fwd=miss; stored', '40x20', 'Accept']);
    const stored = headers['content-location'];
    expect((await get(stored)).bytes.equals(bytes)).toBe(true);
    expect((await get(stored, { method: 'HEAD' })).headers['content-length']).toBe(`${bytes.length}`);
    expect((await get(stored, { headers: { 'if-none-match': headers.etag } })).status).toBe(304);
  });

  test("streams another program's file, with ranges", async () => {
    await site.image('cat.jpg');
    await writeFile(site.storePath('a.txt'), 'abcdef');
    await get('/v1/entries/a', { method: 'PUT', headers: ADMIN, json: { uid: 'a.txt' } });
    expect(await get('/files/a.txt', { headers: { range: 'bytes=1-2' } })).toMatchObject({ status: 206, text: 'bc' });
  });

  test('answers health, the API, uploads and errors', async () => {
    const post = (path, body, type) => get(path, { method: 'POST', headers: { ...ADMIN, 'content-type': type }, body });
    expect((await get('/readyz')).json.status).toBe('ready');
    expect((await post('/v1/urls', '{"jobs":[{"source":"cat.jpg"}]}', 'application/json')).json.urls).toHaveLength(1);
    expect((await post('/v1/sources', await jpeg('blue'), 'image/jpeg')).json).toMatchObject({ width: 400 });
    expect((await get('/admin', { headers: ADMIN })).text).toMatch('<h1>Thumbwell');
    const refusals = [
      get('/admin'),
      get('/img/cat.jpg'),
      get('/nothing'),
      get('/img/cat.jpg', { method: 'DELETE' }),
      post('/v1/sources', Buffer.alloc(2e5), 'image/jpeg'),
    ];
    expect((await Promise.all(refusals)).map(({ status }) => status)).toEqual([401, 403, 404, 405, 413]);
  });
});

test('in Express 4, rewrite() and optimize() work and nothing is deprecated', async () => {
  const [site, deprecations] = [await startSite(), []];
  const note = (warning) => deprecations.push(warning.message);
  process.on('deprecation', note);
  perTest.add(() => process.off('deprecation', note));
  const app = express4()
    .set('trust proxy', true)
    .use(site.thumbs.rewrite({ prefix: '/' }), site.thumbs.router, site.thumbs.optimize());
  const url = await serve(
    app.use(express4.static(site.options.source), (_req, res) => res.send('<img src="//shop.test:8/cat.jpg" width=9>')),
  );
  expect((await send(url, '/', { headers: { 'x-forwarded-host': 'shop.test:8' } })).text).toMatch(
    '//shop.test:8/img/cat.jpg',
  );
  await expect.poll(async () => (await send(url, '/cat.jpg', BROWSER)).headers['content-type']).toBe('image/avif');
  expect(deprecations).toEqual([]);
});

test.each([
  ['private, no-store', 'private, no-store', 'private, no-store'],
  ['private, max-age=9', 'private, max-age=9', 'no-store'],
  ['public, max-age=86400', 'public, max-age=300', 'no-store'],
])('after a guard has set %s, a thumbnail has %s, and an error %s', async (guards, ...expected) => {
  const site = await startSite();
  const url = await serve(
    express().use((_req, res, next) => res.set('Cache-Control', guards) && next(), site.thumbs.router),
  );
  const answers = [await send(url, site.thumbs.jobUrl('cat.jpg')), await send(url, '/img/cat.jpg')];
  expect(answers.map(({ headers }) => headers['cache-control'])).toEqual(expected);
});

test("a guard's Cache-Control does not outlast expires, and its no-cache holds for a private image", async () => {
  const { thumbs } = await startSite({ private: ['cat.jpg'] });
  const url = await serve(
    express().use((req, res, next) => res.set('Cache-Control', req.headers.guard) && next(), thumbs.router),
  );
  const behind = async (guard, options?) =>
    (await send(url, thumbs.jobUrl('cat.jpg', options), { headers: { guard } })).headers['cache-control'];
  const expires = new Date(Date.now() + 60_000);
  expect(await behind('private, max-age=86400', { expires })).toMatch(/^private, max-age=([1-5]?\d|60)$/);
  expect(await behind('no-cache')).toBe('no-cache, max-age=300, private');
});
