import express from 'express';
import { expect, test } from 'vitest';
import { environmentOf, startServer } from '../support/command.ts';
import { BROWSER, send, serve, startOrigin } from '../support/network.ts';
import { grainy, sizeOf } from '../support/pictures.ts';
import { startNginx, startS3 } from '../support/servers.ts';
import { createWorld } from '../support/world.ts';

const photo = () => grainy(300, 200).jpeg({ quality: 95 }).toBuffer();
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
      `${await serve(express().use('/site', express.static(world.options.source, { dotfiles: 'allow' })))}/site/`,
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
  expect((await server.get('/img/photo.jpg')).headers).toMatchObject({
    'content-type': 'image/jpeg',
    'cache-control': 'public, max-age=300',
  });

  for (const path of ['/notes.jpg', '/logo.svg', '/.hidden.jpg', '/none.jpg', '/img/..%2f..%2fcat.jpg'])
    expect([path, (await server.get(path, BROWSER)).json.status >= 400]).toEqual([path, true]);
  expect(await sizeOf((await server.get('/img/img/photo.jpg?w=30')).bytes)).toBe('30x20');
  expect((await server.get('/img/img/photo.jpg?w=31', proxied)).status).toBe(403);
  expect([(await server.get('/readyz')).json.status, (await world.rows()).length]).toEqual(['ready', 2]);
});

test('from a URL it forwards no cookies, and keeps only what is publicly cacheable', async () => {
  const bytes = await photo();
  const headersOf = {
    '/private.jpg': { 'cache-control': 'private' },
    '/cookie.jpg': { 'set-cookie': 'a=b' },
    '/varies.jpg': { vary: 'Cookie' },
  };
  const origin = await startOrigin((req, res) => res.writeHead(200, headersOf[req.url] ?? {}).end(bytes));
  const world = await createWorld();
  const server = await optimizing(world, { THUMBWELL_REVALIDATE: '0' }, origin.url);
  const visitor = { headers: { ...BROWSER.headers, cookie: 'session=1', authorization: 'Basic eDp5' } };

  for (const path of Object.keys(headersOf)) {
    const { headers } = await server.get(path, visitor);
    expect([headers['cache-control'], headers['set-cookie']]).toEqual(['private, no-store', undefined]);
  }
  for (const path of ['/turns-private.jpg', '/turns-locked.jpg'])
    await expect.poll(typeAt(server.url, path, visitor)).toBe('image/avif');
  expect(await world.rows()).toHaveLength(2);
  expect(origin.requests.filter(({ headers }) => headers.cookie || headers.authorization)).toEqual([]);

  origin.handler = (req, res) =>
    res.writeHead(req.url === '/turns-locked.jpg' ? 403 : 200, { 'cache-control': 'private' }).end(bytes);
  await expect.poll(typeAt(server.url, '/turns-private.jpg')).toBe('image/jpeg');
  await expect.poll(typeAt(server.url, '/turns-locked.jpg')).toBe('application/problem+json');
});

// Sites copied this block, so it must go on working.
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
