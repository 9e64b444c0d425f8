import { brotliCompressSync, gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { allowedOrigin, parseOrigin } from '../../dist/src/job/origins.js';
import { isPrivateAddress } from '../../dist/src/storage/private-address.js';
import { startOrigin } from '../support/network.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

const picture = await jpeg('blue');
const givePicture = (_req, res) => res.end(picture);

describe('the rules, as pure functions', () => {
  test('private addresses', () => {
    const reserved = `0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 127.255.255.254 169.254.1.1 172.16.0.1 172.31.255.255 192.168.1.1 198.18.0.1
      224.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%eth0 fd00::1 ff02::1 ::ffff:127.0.0.1 ::ffff:a00:1 0:0:0:0:0:ffff:7f00:1
      ::127.0.0.1 64:ff9b::a00:1 64:ff9b::1 2002:7f00:1:: 2001::1 localhost`;
    const ordinary =
      '1.2.3.4 100.128.0.1 172.15.255.255 172.32.0.1 223.1.1.1 2600::1 2a00:1::1 ::ffff:1.2.3.4 64:ff9b::102:304';
    expect(reserved.split(/\s+/).filter((address) => !isPrivateAddress(address))).toEqual([]);
    expect(ordinary.split(' ').filter(isPrivateAddress)).toEqual([]);
  });

  test('origins are matched on the parsed URL', () => {
    const origins = [parseOrigin('https://images.example.com/photos')];
    const isAllowed = (url) => {
      try {
        return Boolean(allowedOrigin(origins, new URL(url)));
      } catch {
        return false;
      }
    };
    expect(
      ['https://IMAGES.example.com:443/photos/a.jpg', 'https://images.example.com/photos/a..b/c.jpg?x=../'].map(
        isAllowed,
      ),
    ).toEqual([true, true]);
    const others = [
      'http://images.example.com/photos/a.jpg',
      'https://images.example.com:8443/photos/a.jpg',
      'https://images.example.com.other.example/photos/a.jpg',
      'https://images.example.com@other.example/photos/a.jpg',
      'https://images.example.com/photos-private/a.jpg',
      'https://images.example.com/photos/../private/a.jpg',
      'https://images.example.com/photos/%2e%2e/private/a.jpg',
      'https://images.example.com/photos/..%2fprivate/a.jpg',
      'https://images.example.com/photos/..;/private/a.jpg',
    ];
    expect(others.filter(isAllowed)).toEqual([]);
  });
});

test('a source is fetched as it was named, from allowed origins only', async () => {
  const [origin, other] = [await startOrigin(givePicture), await startOrigin(givePicture)];
  const site = await startSite({ origins: `${origin.url}/photos/`, secret: [], unsigned: true });
  expect(await colourAt((await site.image(`${origin.url}/photos/a%20b.jpg?key=1&v=%2F`, { w: 40 })).bytes)).toBe(
    'blue',
  );
  for (const url of [`${other.url}/photos/a.jpg`, `${origin.url}/a.jpg`]) {
    expect((await site.get(`/img/${encodeURIComponent(url)}`)).json).toMatchObject({
      status: 403,
      code: 'origin_not_allowed',
    });
  }
  expect([origin.requests.map(({ url }) => url), other.requests]).toEqual([['/photos/a%20b.jpg?key=1&v=%2F'], []]);
  expect(JSON.stringify(site.logs)).not.toContain('key');
});

test('a name that resolves to loopback is refused, unless it is allowed as private', async () => {
  const origin = await startOrigin(givePicture);
  const named = origin.url.replace('127.0.0.1', 'localhost');
  const refused = await (await startSite({ origins: named })).image(`${named}/a.jpg`);
  expect([refused.json, origin.requests]).toEqual([
    expect.objectContaining({ status: 403, detail: expect.stringContaining('private:') }),
    [],
  ]);
  expect((await (await startSite({ origins: `private:${named}` })).image(`${named}/a.jpg`)).status).toBe(200);
});

test('redirects are checked hop by hop', async () => {
  const other = await startOrigin(givePicture);
  const named = other.url.replace('127.0.0.1', 'localhost');
  const targets = {
    '/near': '/a.jpg',
    '/far': `${other.url}/a.jpg`,
    '/named': `${named}/a.jpg`,
    '/loop': '/loop',
    '/file': 'file:///a.jpg',
  };
  const origin = await startOrigin((req, res) =>
    targets[req.url] ? res.writeHead(302, { location: targets[req.url] }).end() : res.end(picture),
  );
  const site = await startSite({ origins: [origin.url, named] });
  const statuses = await Promise.all(
    Object.keys(targets).map(async (path) => (await site.image(origin.url + path)).status),
  );
  expect([statuses, other.requests]).toEqual([[200, 403, 403, 502, 403], []]);
});

test.each([
  [
    'closes at half its length',
    502,
    (_req, res) =>
      res.writeHead(200, { 'content-length': picture.length }).write(picture.subarray(0, 100), () => res.destroy()),
  ],
  ['never answers', 504, () => {}],
  ['stalls', 504, (_req, res) => res.write(picture.subarray(0, 100))],
  ['fails', 502, (_req, res) => res.writeHead(500).end(picture)],
  ['has no such file', 404, (_req, res) => res.writeHead(404).end(picture)],
  [
    'sends broken gzip',
    502,
    (_req, res) => res.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(picture).subarray(0, 50)),
  ],
  ['declares too much', 422, (_req, res) => res.writeHead(200, { 'content-length': 2e6 }).flushHeaders()],
  ['sends too much', 422, (_req, res) => res.write(Buffer.alloc(2e6))],
  [
    'sends a little that unpacks to too much',
    422,
    (_req, res) => res.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(Buffer.alloc(2e7))),
  ],
])('an origin that %s gives %i, and the job can be tried again', async (_, status, handler) => {
  const origin = await startOrigin(handler);
  const site = await startSite({ origins: origin.url, limits: { storageMs: 2000, sourceBytes: 1e6 } });
  expect((await site.image(`${origin.url}/a.jpg`)).status).toBe(status);
  expect([await site.rows(), await site.files()]).toEqual([[], []]);
  origin.handler = (_req, res) => res.writeHead(200, { 'content-encoding': 'br' }).end(brotliCompressSync(picture));
  expect((await site.image(`${origin.url}/a.jpg`)).status).toBe(200);
});

test('an origin that hangs does not hold up the source folder', async () => {
  const origin = await startOrigin(() => {});
  const site = await startSite({ origins: origin.url, limits: { renders: 1, storageMs: 60_000 } });
  const hanging = Promise.all([1, 2, 3, 4, 5, 6].map((index) => site.image(`${origin.url}/${index}.jpg`)));
  await expect.poll(() => origin.requests.length).toBe(4);
  expect((await site.image('cat.jpg', { w: 40 })).status).toBe(200);
  origin.handler = givePicture;
  for (const { socket } of origin.requests) socket.destroy();
  await hanging;
});

describe('an origin with odd habits', () => {
  async function siteOver(handler) {
    const origin = await startOrigin(handler);
    const site = await startSite({ origins: origin.url });
    const source = `${origin.url}/a.jpg`;
    return { origin, site, source, colour: async (w) => colourAt((await site.image(source, { w })).bytes) };
  }

  test.each(['aws-chunked', 'UTF-8', '', 'aws-chunked, gzip'])('Content-Encoding: %s', async (encoding) => {
    const body = encoding.endsWith('gzip') ? gzipSync(picture) : picture;
    expect(await (await siteOver((_req, res) => res.setHeader('Content-Encoding', encoding).end(body))).colour()).toBe(
      'blue',
    );
  });

  test('a Location in raw UTF-8', async () => {
    const { colour } = await siteOver((req, res) => {
      if (req.url === '/a.jpg')
        res.socket.end('HTTP/1.1 302 Found\r\nLocation: /café.png\r\nContent-Length: 0\r\n\r\n');
      else res.writeHead(req.url === '/caf%C3%A9.png' ? 200 : 404).end(picture);
    });
    expect(await colour()).toBe('blue');
  });

  test('a connection that is closed as it is used again', async () => {
    const { origin, colour } = await siteOver((_req, res) =>
      origin.requests.length === 2 ? res.socket.destroy() : res.end(picture),
    );
    expect([await colour(10), await colour(20), origin.requests.length]).toEqual(['blue', 'blue', 3]);
  });

  test('a redirect that moves to an older file with no ETag', async () => {
    const files = { '/new': [await jpeg('red'), 2025], '/old': [picture, 2020] };
    let target = '/new';
    const { site, source, colour } = await siteOver((req, res) => {
      if (req.url === '/a.jpg') return res.writeHead(302, { location: target }).end();
      const [bytes, date] = [files[req.url][0], new Date(`${files[req.url][1]}-01-01`)];
      if (Date.parse(req.headers['if-modified-since']) >= date) res.writeHead(304).end();
      else res.writeHead(200, { 'last-modified': date.toUTCString() }).end(bytes);
    });
    expect([await colour(), await site.thumbs.refresh(source)]).toEqual(['red', { replaced: 0 }]);
    target = '/old';
    expect([await site.thumbs.refresh(source), await colour()]).toEqual([{ replaced: 1 }, 'blue']);
  });
});
