import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import express from 'express';
import { beforeEach, describe, expect, test } from 'vitest';
import { environmentOf, startServer, thumbwell } from '../support/command.ts';
import { encodeInProcess } from '../support/encoder.ts';
import { BROWSER, send, serve, startOrigin } from '../support/network.ts';
import { difference, sizeOf } from '../support/pictures.ts';
import { startNginx, startS3 } from '../support/servers.ts';
import { createWorld } from '../support/world.ts';
import { asking, photo, typeOf } from './shop.ts';

beforeEach(encodeInProcess);

const FILES = {
  'img/photo.jpg': photo,
  'notes.jpg': () => 'a secret',
  'logo.svg': () => '<svg/>',
  '.hidden.jpg': photo,
};
const optimizing = (world, env = {}, source = world.options.source) =>
  startServer({ ...environmentOf(world), THUMBWELL_SECRET: '', ...env }, [source, '--optimize']);
const typeAt =
  (url, path, request = BROWSER) =>
  async () =>
    (await send(url, path, request)).headers['content-type'];

test.each([
  ['a folder', async (world) => [{}, world.options.source]],
  [
    'a bucket',
    async () => {
      const s3 = await startS3();
      for (const [name, bytes] of Object.entries(FILES)) await s3.put(`site/${name}`, bytes());
      return [s3.env, `${s3.bucket}/site`];
    },
  ],
  [
    'a URL prefix',
    async (world) => [
      {},
      `${await serve(express().use('/site', express.static(world.options.source, { dotfiles: 'allow', maxAge: '5m' })))}/site/`,
    ],
  ],
])('from %s it serves raster images only, with no token, and the usual routes too', async (_, open) => {
  const world = await createWorld();
  for (const [name, bytes] of Object.entries(FILES)) await world.addSource(name, bytes());
  const server = await optimizing(world, ...(await open(world)));
  const proxied = { headers: { ...BROWSER.headers, 'x-forwarded-for': '203.0.113.9' } };

  const first = await server.get('/img/photo.jpg', proxied);
  expect([first.bytes.equals(await photo()), first.headers.vary, first.headers['cache-control']]).toEqual([
    true,
    'Accept',
    'public, max-age=5',
  ]);
  await expect.poll(typeAt(server.url, '/img/photo.jpg', proxied)).toBe('image/avif');
  expect(await typeAt(server.url, '/img/photo.jpg?ngsw-cache-bust=0.25')()).toBe('image/jpeg');
  expect((await server.get('/img/photo.jpg')).headers).toMatchObject({
    'content-type': 'image/jpeg',
    'cache-control': 'public, max-age=300',
  });

  for (const path of ['/notes.jpg', '/logo.svg', '/.hidden.jpg', '/none.jpg', '/img/..%2f..%2fcat.jpg'])
    expect([path, (await server.get(path, BROWSER)).status >= 400]).toEqual([path, true]);
  const partOf = async (headers, path = '/img/photo.jpg') => {
    const { status, bytes } = await server.get(path, asking(headers));
    return [status, status === 206 ? bytes.length : 0];
  };
  expect(await partOf({ range: 'bytes=10-19' })).toEqual([206, 10]);
  expect(await partOf({ 'if-match': '"other"' })).toEqual([412, 0]);
  expect(await partOf({ range: 'bytes=2-' }, '/notes.jpg')).toEqual([404, 0]);
  expect(await sizeOf((await server.get('/img/img/photo.jpg?w=30')).bytes)).toBe('30x20');
  expect((await server.get('/img/img/photo.jpg?w=31', proxied)).status).toBe(403);
  expect([(await server.get('/readyz')).json.status, (await world.rows()).length]).toEqual(['ready', 2]);
});

test('over a folder, a date earns no 304 for a result, a long suffix is the whole file, and a missing picture is quiet', async () => {
  const world = await createWorld();
  await world.addSource('photo.jpg', photo());
  const server = await optimizing(world);
  await expect.poll(typeAt(server.url, '/photo.jpg')).toBe('image/avif');
  const since = { 'if-modified-since': (await server.get('/photo.jpg')).headers['last-modified'] };
  expect(typeOf(await server.get('/photo.jpg', asking(since)))).toBe('image/avif');
  expect((await server.get('/photo.jpg', { headers: since })).status).toBe(304);
  const suffix = await server.get('/photo.jpg', { headers: { range: 'bytes=-999999' } });
  expect([suffix.status, suffix.bytes.equals(await photo())]).toEqual([206, true]);

  expect((await server.get('/img/none.jpg', asking({ 'x-forwarded-for': '203.0.113.9' }))).status).toBe(404);
  await server.stop();
  expect(server.stderr).not.toMatch(/none\.jpg|unsigned/);
});

describe('in front of an origin', () => {
  async function startFront(handler, config = {}) {
    const [origin, world] = [await startOrigin(handler), await createWorld()];
    const file = join(world.folder, 'config.mjs');
    await writeFile(
      file,
      `export default ${JSON.stringify({ optimize: true, ...config }).replaceAll('ORIGIN', origin.url)}`,
    );
    const env = { ...environmentOf(world), THUMBWELL_SECRET: config.private ? 'secret' : '' };
    const server = await startServer(env, [`${origin.url}/site/`, '--config', file]);
    const settled = async (path, request?) => {
      await expect.poll(typeAt(server.url, path, request)).toBe('image/avif');
      return server.get(path, request ?? BROWSER);
    };
    return { origin, world, server, settled };
  }

  test('each query gets its own picture, with the headers of the origin', async () => {
    const headers = {
      'cache-control': 'no-cache, immutable',
      'access-control-allow-origin': '*',
      'x-robots-tag': 'noindex',
    };
    const { server, settled } = await startFront(async (req, res) =>
      res
        .writeHead(200, { ...headers, 'content-type': 'text/html' })
        .end(await photo(Number(req.url.split('=')[1] ?? 9))),
    );
    expect(typeOf(await server.get('/avatar.png?user=1'))).toBe('image/jpeg');
    for (const user of [1, 2, 1]) {
      const answer = await settled(`/avatar.png?user=${user}`);
      expect([answer.headers, (await difference(answer.bytes, await photo(user))) < 4]).toMatchObject([headers, true]);
    }
  });

  test("a visitor never gets another's picture, and the origin never gets a credential", async () => {
    const { origin, server, settled } = await startFront(async (req, res) =>
      res
        .writeHead(200, {
          vary: req.url.match(/\/site\/(.*)\.jpg/)[1],
          ...(req.url.includes('new') && { 'set-cookie': 'id=new' }),
        })
        .end(await photo(req.headers['accept-language'] ? 2 : 1)),
    );
    await settled('/accept-language.jpg');
    const french = await settled('/accept-language.jpg', asking({ 'accept-language': 'fr' }));
    expect(await difference(french.bytes, await photo(2))).toBeLessThan(4);
    for (const name of ['cookie', 'authorization', 'x-api-key']) {
      const answers = [
        await server.get(`/${name}.jpg`, BROWSER),
        await server.get(`/${name}.jpg`, asking({ [name]: 'mine' })),
      ];
      expect([name, ...answers.map(({ status }) => status)]).toEqual([name, 200, 404]);
    }
    const cookieFor = async (request) => (await server.get('/new.jpg', request)).headers['set-cookie'];
    expect([await cookieFor(BROWSER), await cookieFor(asking({ cookie: 'id=old' }))]).toEqual([['id=new'], undefined]);
    expect(origin.requests.filter(({ headers }) => Object.values(headers).includes('mine'))).toEqual([]);
  });

  test.each([
    ['a secret', { private: ['papers/'] }, {}],
    ['no secret, through a proxy', {}, { 'x-forwarded-for': '203.0.113.9' }],
  ])(
    "with %s, the origin's own /img/ gets its pictures or a 404, and never our refusal",
    async (_, config, headers) => {
      const { server } = await startFront(async (req, res) => {
        if (req.url.includes('none')) res.writeHead(404).end();
        else res.end(req.url.includes('svg') ? '<svg/>' : await photo());
      }, config);
      const statusOf = async (name) => (await server.get(`/img/${name}`, asking(headers))).status;
      expect(await Promise.all(['a.jpg?w=100', '7', 'logo.svg', 'none.jpg'].map(statusOf))).toEqual([
        200, 200, 404, 404,
      ]);
    },
  );

  test("a picture under /img/ that is another's does not become a thumbnail of some other source", async () => {
    const { server } = await startFront(async (_req, res) => res.writeHead(200, { vary: 'Cookie' }).end(await photo()));
    expect((await server.get('/img/me.jpg', asking({ cookie: 'a=b' }))).status).toBe(404);
  });

  test('a picture is withdrawn with the very next answer of its origin, which loses its body', async () => {
    const { origin, server, settled } = await startFront(async (_req, res) => res.end(await photo()));
    await settled('/a/photo.jpg');
    for (const [status, location, ours] of [
      [302, '/site/login?next=1', '/login?next=1'],
      [307, '/out', '/out'],
      [401],
      [403],
      [451],
      [500],
    ]) {
      origin.handler = (_req, res) => res.writeHead(status, location && { location }).end('A page');
      const answer = await server.get('/a/photo.jpg', BROWSER);
      expect([answer.status, answer.headers.location, answer.text]).toEqual([status, ours, '']);
    }
  });

  test('a mount with headers gets no query and sets no cookie, and a private source is never relayed', async () => {
    const { origin, server } = await startFront(
      async (_req, res) => res.writeHead(200, { 'set-cookie': 'admin=1' }).end(await photo()),
      { mounts: { cms: { location: 'ORIGIN/cms/', headers: { authorization: 'key' } } }, private: ['papers/'] },
    );
    const answer = await server.get('/cms/a.jpg?draft=1');
    expect([answer.status, answer.headers['set-cookie'], (await server.get('/papers/a.jpg')).status]).toEqual([
      200,
      undefined,
      404,
    ]);
    expect(origin.requests.map(({ url, headers }) => [url, headers.authorization])).toEqual([['/cms/a.jpg', 'key']]);
  });

  test('the optimize setting takes options', async () => {
    const optimize = { formats: ['webp'], maxAge: '1h', exclude: ['raw/'] };
    const { server } = await startFront(async (_req, res) => res.end(await photo()), { optimize });
    await expect.poll(typeAt(server.url, '/a.jpg')).toBe('image/webp');
    expect((await server.get('/a.jpg')).headers['cache-control']).toBe('max-age=3600');
    expect((await server.get('/raw/a.jpg')).status).toBe(404);
  });
});

test('THUMBWELL_OPTIMIZE turns it on, a wrong option is named, and a data folder inside the source gets a warning', async () => {
  const world = await createWorld();
  const env = {
    ...environmentOf(world),
    THUMBWELL_OPTIMIZE: 'true',
    THUMBWELL_DATA_DIR: world.sourcePath('.thumbwell'),
  };
  const server = await startServer(env, [world.options.source]);
  expect(typeOf(await server.get('/cat.jpg'))).toBe('image/jpeg');
  await expect.poll(() => server.stderr).toMatch(/inside the source.*--data-dir/);

  await writeFile(join(world.folder, 'config.mjs'), 'export default { optimize: { formats: ["jxl"] } }');
  const { code, stderr } = await thumbwell(['serve', '--config', join(world.folder, 'config.mjs')], env);
  expect([code, stderr]).toEqual([2, expect.stringMatching('config.mjs: optimize.formats.0: must be avif or webp')]);
});

/** Release 9cff085 documented this block. It overrules a site's guards, but sites that copied it must keep working. */
const RELEASED_BLOCK = String.raw`
location ~* \.(jpe?g|png|gif|webp)$ {
    error_page 400 403 404 405 418 500 502 503 504 = @original;
    if ($http_accept !~ "image/(avif|webp)") { return 418; }
    proxy_pass http://127.0.0.1:3000;
    proxy_set_header X-Forwarded-For $remote_addr;
    proxy_intercept_errors on;
    proxy_connect_timeout 1s;
    proxy_read_timeout 5s;
}
location @original {
    add_header Vary Accept;
}
`;

test('the released block for nginx optimizes, and falls back to the original when Thumbwell is down', async () => {
  const world = await createWorld();
  for (const [name, bytes] of Object.entries(FILES)) await world.addSource(name, bytes());
  const server = await optimizing(world);
  const url = await startNginx(
    `root ${world.options.source}; ${RELEASED_BLOCK.replace('http://127.0.0.1:3000', server.url)}`,
  );

  await expect.poll(typeAt(url, '/img/photo.jpg')).toBe('image/avif');
  expect((await send(url, '/notes.jpg', BROWSER)).text).toBe('a secret');
  expect((await send(url, '/img/cat.jpg?w=40', BROWSER)).status).toBe(404);
  await server.stop();
  const { bytes, headers } = await send(url, '/img/photo.jpg', BROWSER);
  expect([bytes.equals(await photo()), headers.vary]).toEqual([true, 'Accept']);
});
