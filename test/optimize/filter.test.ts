import { createReadStream } from 'node:fs';
import { rm, utimes } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import compression from 'compression';
import express from 'express';
import { describe, expect, test, vi } from 'vitest';
import { perTest } from '../support/cleanup.ts';
import { skipAhead, skipAheadWithDate } from '../support/clock.ts';
import { report } from '../support/command.ts';
import { BROWSER, gate, holdNext } from '../support/network.ts';
import { difference, grainy } from '../support/pictures.ts';
import { asking, photo, startApp, startShop, typeOf } from './shop.ts';

const NO_SOURCE = { source: undefined, secret: undefined };
const withStatic = (options) => (thumbs, folder) => express().use(thumbs.optimize(), express.static(folder, options));
const withRoute = (handler) => (thumbs) => express().use(thumbs.optimize(), handler);

describe.each([
  ['with a source', {}],
  ['with no source and no secret', NO_SOURCE],
])('%s, the site decides', (_, overrides) => {
  test('CORS and immutable are kept, and the first answer is brief', async () => {
    const setHeaders = (res) => res.set({ 'Access-Control-Allow-Origin': '*', 'CDN-Cache-Control': 'max-age=99' });
    const site = await startApp(withStatic({ maxAge: '1y', immutable: true, setHeaders }), overrides);
    expect((await site.see('/photo.jpg')).headers).toMatchObject({
      'cache-control': 'public, max-age=5',
      'cdn-cache-control': 'max-age=5',
    });
    expect((await site.settled('/photo.jpg')).headers).toMatchObject({
      'content-type': 'image/avif',
      'access-control-allow-origin': '*',
      'cache-control': 'public, max-age=31536000, immutable',
    });
  });

  test.each([
    { 'cache-control': 'private, no-store' },
    { 'cache-control': 'public, max-age=60, no-transform' },
    { 'content-disposition': 'attachment' },
  ])('%j is left alone, although a result exists', async (headers) => {
    const setHeaders = (res) => res.req.headers.cookie && res.set(headers);
    const site = await startApp(withStatic({ setHeaders }), overrides);
    expect(typeOf(await site.settled('/photo.jpg'))).toBe('image/avif');
    const answer = await site.see('/photo.jpg', asking({ cookie: 'a=b' }));
    expect([answer.bytes.equals(await photo()), answer.headers.vary]).toEqual([true, undefined]);
    expect(answer.headers).toMatchObject(headers);
    const again = asking({ cookie: 'a=b', 'if-none-match': answer.headers.etag });
    expect((await site.see('/photo.jpg', again)).status).toBe(304);
  });

  test('an escaped letter does not step round a guard', async () => {
    const guard = (req, res, next) => (req.headers.cookie ? next() : res.sendStatus(401));
    const site = await startApp(
      (thumbs, folder) =>
        express()
          .use('/private', guard)
          .use(thumbs.optimize())
          .use('/private', express.static(join(folder, 'private'))),
      overrides,
    );
    await site.addSource('private/id.jpg', photo());
    expect(typeOf(await site.settled('/private/id.jpg', asking({ cookie: 'a=b' })))).toBe('image/avif');
    expect([(await site.settled('/%70rivate/id.jpg')).status, (await site.see('/private/id.jpg')).status]).toEqual([
      404, 401,
    ]);
  });
});

describe('pictures that a route makes', () => {
  test('each gets its own result on its second request, and none supersedes another', async () => {
    const site = await startApp(
      withRoute(async (req, res) => res.send(await photo(Number(req.query.user)))),
      { revalidate: 0.001 },
    );
    await site.addSource('avatar', photo(1));
    for (const user of [2, 3]) await site.see(`/avatar?user=${user}`);
    await site.optimized();
    expect(site.renders()).toBe(0);

    for (const user of [2, 3, 1]) await site.settled(`/avatar?user=${user}`);
    await site.parts.revalidator.settled();
    for (const user of [1, 2, 3]) {
      const answer = await site.see(`/avatar?user=${user}`);
      expect([typeOf(answer), (await difference(answer.bytes, await photo(user))) < 4]).toEqual(['image/avif', true]);
    }
    expect((await site.rows()).map(({ job }) => job.inPlace.sourceless)).toEqual([true, true, undefined]);
    expect([site.renders(), site.complaints()]).toEqual([3, []]);
    expect(await site.thumbs.purge({ source: 'avatar' })).toEqual({ purged: 3 });
  });

  test.each([{ 'cache-control': 'private, max-age=60' }, { 'set-cookie': 'a=b' }, { vary: 'Authorization' }])(
    'one that is %j is left alone',
    async (headers) => {
      const site = await startApp(
        withRoute(async (_req, res) =>
          res
            .type('jpg')
            .set(headers)
            .send(await photo()),
        ),
      );
      const [{ date: _, ...ours }, plain] = [
        (await site.settled('/me/')).headers,
        (await site.see('/me/', {})).headers,
      ];
      expect([{ ...plain, vary: headers.vary }, await site.rows()]).toMatchObject([{ ...ours, vary: ours.vary }, []]);
      expect((await site.see('/me/', asking({ 'if-none-match': ours.etag }))).status).toBe(304);
    },
  );

  test('a lost file leaves the index under verify, and is made again when the site sends it', async () => {
    const site = await startApp(
      withRoute(async (_req, res) => res.end(await photo())),
      NO_SOURCE,
    );
    await site.settled('/chart/');
    await rm(site.storePath((await site.files())[0]));
    skipAhead(10_001); // after which a copy in memory is checked against its file
    expect([(await report(site, 'verify', '--repair')).remaining, await site.rows()]).toEqual([0, []]);
    expect(typeOf(await site.settled('/chart/'))).toBe('image/avif');
  });

  test('a site that tests no conditions gives no 304 for its own bytes', async () => {
    const tiny = await grainy(300, 200).webp({ quality: 5 }).toBuffer();
    const site = await startApp(withRoute((_req, res) => res.type('webp').set('ETag', '"always"').end(tiny)));
    expect((await site.settled('/a', asking({ 'if-none-match': '"always"' }))).status).toBe(200);
  });

  test('a result keeps the date of an original that has no lifetime, and a range by that date gets it whole', async () => {
    const site = await startApp(withStatic({ cacheControl: false }));
    const { headers, bytes } = await site.settled('/photo.jpg');
    const resumed = await site.see('/photo.jpg', asking({ range: 'bytes=9-', 'if-range': headers['last-modified'] }));
    expect([resumed.status, resumed.bytes.equals(bytes)]).toEqual([200, true]);
  });
});

describe('what is held', () => {
  test('a picture that is not whole within limits.pageMs streams on', async () => {
    const [rest, bytes] = [gate(), await photo()];
    const handler = async (_req, res) => {
      res.type('jpg').write(bytes.subarray(0, 900));
      await rest.pass();
      res.end(bytes.subarray(900));
    };
    const site = await startApp(withRoute(handler), { limits: { pageMs: 20 } });
    const response = await fetch(`${site.url}/slow.jpg`, BROWSER);
    rest.open();
    expect(bytes.equals(Buffer.from(await response.arrayBuffer()))).toBe(true);
  });

  test('a store that hangs costs limits.pageMs, and is seen', async () => {
    const site = await startShop({}, undefined, { limits: { pageMs: 300 } });
    await expect.poll(async () => typeOf(await site.see('photo.jpg'))).toBe('image/avif');
    holdNext(site.parts.results.hotFiles, 'read', 'before');
    expect((await site.see('photo.jpg')).bytes.equals(await photo())).toBe(true);
    await expect.poll(async () => (await site.health()).faults).toMatchObject([{ part: 'optimize' }]);
  });

  test.each([true, false])('one over limits.sourceBytes goes out as it is (it has a length: %s)', async (hasLength) => {
    const handler = async (_req, res) =>
      hasLength ? res.send(await photo()) : res.write(await photo(), () => res.end());
    const site = await startApp(withRoute(handler), { limits: { sourceBytes: 5000 } });
    expect([(await site.settled('/big')).bytes.equals(await photo()), await site.rows()]).toEqual([true, []]);
  });

  test('all requests share one budget, and what does not fit streams through', async () => {
    const [rest, large] = [gate(), Buffer.concat([await photo(), Buffer.alloc(64e6)])];
    const handler = async (req, res) =>
      req.url === '/large'
        ? res.write(large, () => rest.pass().then(() => res.destroy()))
        : res.type('jpg').send(await photo());
    const site = await startApp(withRoute(handler));
    await site.settled('/small');
    const cutOff = site.see('/large').catch(() => {});
    await rest.reached;
    expect((await site.see('/small')).bytes.equals(await photo())).toBe(true);
    expect((await site.see('/small.jpg')).headers['cache-control']).toBe('max-age=0');
    expect((await site.health()).faults).toMatchObject([{ part: 'budget' }]);
    rest.open();
    await cutOff;
    await expect.poll(async () => typeOf(await site.see('/small'))).toBe('image/avif');
  });
});

describe('a file that the site pipes', () => {
  /** Only a file that has not changed for a moment is known by its identity. */
  async function startSettled(build) {
    const streams = [];
    const watch = (_req, res, next) => res.on('pipe', (stream) => streams.push(stream)) && next();
    const site = await startApp((thumbs, folder) => express().use(watch, build(thumbs, folder)));
    await site.addSource('other.jpg', Buffer.concat([await photo(2), Buffer.alloc(99_999)]).subarray(0, 99_999));
    await site.addSource('photo.jpg', Buffer.concat([await photo(), Buffer.alloc(99_999)]).subarray(0, 99_999));
    for (const name of ['photo.jpg', 'other.jpg']) await utimes(site.sourcePath(name), 1, 1);
    skipAheadWithDate(2500);
    return { ...site, lastRead: () => streams.at(-1).bytesRead };
  }

  test("is not read for a hit, and is told from another visitor's of the same size and date", async () => {
    const site = await startSettled((thumbs, folder) => [
      thumbs.optimize(),
      (req, res) => res.sendFile(join(folder, req.headers.cookie ? 'other.jpg' : 'photo.jpg')),
    ]);
    const mine = await site.settled('/photo.jpg');
    expect([typeOf(mine), site.lastRead()]).toEqual(['image/avif', 0]);
    const theirs = await site.settled('/photo.jpg', asking({ cookie: 'a=b', 'if-none-match': mine.headers.etag }));
    expect(await difference(theirs.bytes, await photo(2))).toBeLessThan(4);
  });

  test('is read if later middleware could change it', async () => {
    const replacement = Buffer.concat([await photo(3), Buffer.alloc(99_999)]).subarray(0, 99_999);
    const stamp = (req, res, next) => {
      const { end } = res;
      if (req.headers.cookie) Object.assign(res, { write: () => true, end: () => end.call(res, replacement) });
      next();
    };
    const site = await startSettled((thumbs, folder) => [thumbs.optimize(), stamp, express.static(folder)]);
    await site.settled('/photo.jpg');
    expect((await site.see('/photo.jpg', asking({ cookie: 'a=b' }))).bytes.equals(replacement)).toBe(true);
  });

  test('is sent whole if earlier middleware forbids a change at the last moment', async () => {
    const late = (req, res, next) => {
      const { writeHead } = res;
      if (req.headers.cookie)
        res.writeHead = (status) => writeHead.call(res.set('Cache-Control', 'no-transform'), status);
      next();
    };
    const site = await startSettled((thumbs, folder) => [late, thumbs.optimize(), express.static(folder)]);
    await site.settled('/photo.jpg');
    expect((await site.see('/photo.jpg', asking({ cookie: 'a=b' }))).bytes.length).toBe(99_999);
  });

  test('works with no length and no type', async () => {
    const site = await startSettled((thumbs, folder) => [
      thumbs.optimize(),
      (_req, res) => createReadStream(join(folder, 'photo.jpg')).pipe(res),
    ]);
    expect(typeOf(await site.settled('/photo.jpg'))).toBe('image/avif');
  });
});

test.each([
  ['compression, rewrite, optimize', (thumbs) => [compression(), thumbs.rewrite(), thumbs.optimize()]],
  ['optimize, compression, rewrite', (thumbs) => [thumbs.optimize(), compression(), thumbs.rewrite()]],
])('in the order %s, pages and pictures both change, and thumbnails do not', async (_, middleware) => {
  const site = await startApp((thumbs, folder) =>
    express().use(middleware(thumbs), thumbs.router, express.static(folder), (_req, res) =>
      res.send(`<!doctype html><img src="${thumbs.jobUrl('photo.jpg', { w: 200, q: 95 })}">`),
    ),
  );
  const zipped = asking({ 'accept-encoding': 'gzip' });
  const result = await site.settled('/photo.jpg', zipped);
  expect([typeOf(result), (await difference(result.bytes, await photo())) < 4]).toEqual(['image/avif', true]);
  expect((await site.see('/photo.jpg', asking({ 'if-none-match': result.headers.etag }))).status).toBe(304);

  const stored = (await site.see(site.thumbs.jobUrl('photo.jpg', { w: 200, q: 95 }))).headers['content-location'];
  expect([(await site.see('/', {})).text.includes(stored), typeOf(await site.settled(stored))]).toEqual([
    true,
    'image/jpeg',
  ]);
});

test('after compression(), a picture of a type that it compresses is still changed', async () => {
  const site = await startApp((thumbs, folder) =>
    express().use(compression(), thumbs.optimize(), express.static(folder)),
  );
  await site.addSource('untyped', photo());
  const { headers, bytes } = await site.settled('/untyped', asking({ 'accept-encoding': 'gzip' }));
  expect([headers['content-type'], (await difference(gunzipSync(bytes), await photo())) < 4]).toEqual([
    'image/avif',
    true,
  ]);
});

test("our listeners do not count towards Node's warning of a leak", async () => {
  const warn = vi.spyOn(process, 'emitWarning');
  perTest.add(() => warn.mockRestore());
  const site = await startApp((thumbs, folder) =>
    express().use(compression(), thumbs.optimize(), (_req, res) =>
      pipeline(createReadStream(join(folder, 'photo.jpg')), res.type('jpg'), () => {}),
    ),
  );
  expect([typeOf(await site.settled('/photo.jpg')), warn.mock.calls]).toEqual(['image/avif', []]);
});

test('a site that tests its validators before it sets a type earns a 304 only for the original', async () => {
  const site = await startApp(
    withRoute(async (req, res) => {
      res.set({ ETag: '"1"', 'Cache-Control': req.query.cache });
      if (req.fresh) res.status(304).end();
      else res.type('jpg').end(await photo());
    }),
  );
  const revalidate = (cache) => site.settled(`/photo.jpg?cache=${cache}`, asking({ 'if-none-match': '"1"' }));
  expect([typeOf(await revalidate('no-cache')), (await revalidate('no-transform')).status]).toEqual([
    'image/avif',
    304,
  ]);
});

test('with no room to hold a large result, the original goes out, and is cached briefly', async () => {
  const [rest, filler] = [gate(), Buffer.alloc(64e6)];
  const fill = (req, res, next) => (req.url === '/filler' ? res.write(filler, rest.pass) : next());
  const site = await startApp(
    (thumbs, folder) =>
      express().use(thumbs.optimize({ lossless: true }), fill, express.static(folder, { maxAge: '1d' })),
    { limits: { sourceBytes: 70e6 } },
  );
  await site.addSource('large.png', grainy(1400, 1000).png({ compressionLevel: 0 }).toBuffer());
  skipAheadWithDate(2500); // so the file is known by its identity, and only its result needs room
  const result = await site.settled('/large.png');
  expect([typeOf(result), result.bytes.length > 1e6]).toEqual(['image/webp', true]);

  site.see('/filler').catch(() => {});
  await rest.reached;
  expect((await site.see('/large.png')).headers).toMatchObject({
    'content-type': 'image/png',
    'cache-control': 'public, max-age=5',
  });
});

test("Angular's service worker gets the site's own picture and page when it asks again", async () => {
  const page = '<img src="/photo.jpg" width=40>';
  const site = await startApp((thumbs, folder) =>
    express().use(thumbs.rewrite({ prefix: '/' }), thumbs.optimize(), express.static(folder), (_req, res) =>
      res.send(page),
    ),
  );
  expect([typeOf(await site.settled('/photo.jpg')), (await site.see('/')).text === page]).toEqual([
    'image/avif',
    false,
  ]);
  expect((await site.see('/photo.jpg?ngsw-cache-bust=0.25')).bytes.equals(await photo())).toBe(true);
  expect((await site.see('/?v=1&ngsw-cache-bust=0.25')).text).toBe(page);
});

test('rewrite() leaves to optimize() only the pictures under the path that it is mounted at', async () => {
  const site = await startApp((thumbs, folder) =>
    express()
      .use(thumbs.rewrite({ prefix: '/' }))
      .use('/static', thumbs.optimize(), express.static(folder))
      .use((_req, res) => res.send('<img src="/photos/a.jpg"><img src="/static/photo.jpg">')),
  );
  expect((await site.see('/')).text).toMatch('"/_thumbwell/img/photos/a.jpg');
  await site.see('/static/photo.jpg');
  expect((await site.see('/')).text).toMatch(/"\/_thumbwell\/img\/photos\/a.jpg.*"\/static\/photo.jpg"/);
});

test('maxAge sets the lifetime of a result', async () => {
  const site = await startShop({ maxAge: '1h' });
  expect((await site.settled('photo.jpg')).headers['cache-control']).toBe('public, max-age=3600');
});

test('with neither secret nor unsigned, there are no job URLs', async () => {
  const { thumbs, get } = await startShop({}, undefined, { secret: undefined });
  const refusal = await get('/_thumbwell/img/photo.jpg?w=40');
  expect([refusal.status, refusal.json.detail]).toEqual([403, expect.stringMatching(/secret.*unsigned/)]);
  expect(() => thumbs.jobUrl('photo.jpg')).toThrow(/secret.*unsigned/);
  expect(() => thumbs.rewrite({ prefix: '/' })).toThrow(/prefix needs a secret/);
});
