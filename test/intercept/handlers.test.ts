import { once } from 'node:events';
import { get } from 'node:http';
import { connect, createServer } from 'node:http2';
import { Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { gunzipSync } from 'node:zlib';
import compression from 'compression';
import express from 'express';
import session from 'express-session';
import { beforeAll, expect, test } from 'vitest';
import { perFile, perTest } from '../support/cleanup.ts';
import { gate, listen, send, serve } from '../support/network.ts';
import { startSite } from '../support/site.ts';

const GZIP = { headers: { 'accept-encoding': 'gzip' } };

let site;
let page;
let upgraded;
beforeAll(async () => {
  site = await startSite({}, perFile);
  const filler = '<p>Some words.</p>'.repeat(1050);
  page = `<img src="${site.thumbs.jobUrl('cat.jpg', { w: 40 })}">${filler}`;
  upgraded = `<img src="${(await site.image('cat.jpg', { w: 40 })).headers['content-location']}">${filler}`;
});

const siteWith = (...handlers) => serve(express().use(site.thumbs.rewrite(), ...handlers));

async function* copies(count) {
  for (let copy = 0; copy < count; copy++) yield page;
}

test.each([
  ['a generator', (res) => pipeline(copies(1), res)],
  ['a web stream', (res) => pipeline(new Blob([page]).stream(), res)],
  ['a web stream, by pipeTo', (res) => new Blob([page]).stream().pipeTo(Writable.toWeb(res))],
])('a page from %s arrives whole, and its pipeline ends', async (_, write) => {
  let written;
  const url = await siteWith((_req, res) => (written = write(res.type('html'))));
  expect((await send(url, '/')).text).toBe(upgraded);
  await written;
});

test.each([100, 4850, 19_400])(
  'behind compression(), a handler that first listens for drain gets through 485 KB in writes of %i bytes',
  async (size) => {
    const pieces = (page + ' '.repeat(485_000 - page.length)).match(new RegExp(`.{1,${size}}`, 'g'));
    const app = express().use(compression(), site.thumbs.rewrite(), async (_req, res) => {
      let resume = () => {};
      res.type('html').on('drain', () => resume());
      for (const piece of pieces) if (!res.write(piece)) await new Promise((resolve) => (resume = resolve));
      res.end();
    });
    const { bytes } = await send(await serve(app), '/', { ...GZIP, signal: AbortSignal.timeout(20_000) });
    expect(`${gunzipSync(bytes)}`).toBe(upgraded + ' '.repeat(485_000 - page.length));
  },
);

test('a handler that goes on after a 401 cannot add its cookie', async () => {
  const codes = [];
  const url = await siteWith((_req, res) => {
    res.status(401).send(page);
    for (const late of [() => res.cookie('user', 'admin'), () => res.redirect('/home')]) {
      try {
        late();
      } catch (error) {
        codes.push(error.code);
      }
    }
  });
  const { status, headers, text } = await send(url, '/');
  expect([status, headers['set-cookie'], headers.location, text]).toEqual([401, undefined, undefined, upgraded]);
  expect(codes).toEqual(['ERR_HTTP_HEADERS_SENT', 'ERR_HTTP_HEADERS_SENT']);
});

test.each([
  ['before', (sessions, rewrite) => [sessions, rewrite]],
  ['after', (sessions, rewrite) => [rewrite, sessions]],
])('with sessions %s rewrite(), a page is whole, and only a login before it gets a cookie', async (_, order) => {
  const sessions = session({ secret: 'a secret', resave: false, saveUninitialized: false });
  const app = express().use(order(sessions, site.thumbs.rewrite()));
  app.get('/login', (req, res) => Object.assign(req.session, { user: 1 }) && res.send(page));
  app.get('/refused', (req, res) => res.status(401).send(page) && Object.assign(req.session, { user: 1 }));
  const url = await serve(app);
  const [login, refused] = [await send(url, '/login'), await send(url, '/refused')];
  expect([login.text, login.headers['set-cookie'].length, login.headers['content-length']]).toEqual([
    upgraded,
    1,
    `${upgraded.length}`,
  ]);
  expect([refused.text, refused.headers['set-cookie']]).toEqual([upgraded, undefined]);
});

test('a page that was sent goes out though the handler then throws', async () => {
  const url = await siteWith((_req, res) => {
    res.send(page);
    throw new Error('Too late');
  });
  expect(await send(url, '/')).toMatchObject({ status: 200, text: upgraded });
});

test.each(['end', 'destroySoon'])(
  'a page that was sent goes out though the handler then calls socket.%s()',
  async (call) => {
    const url = await siteWith((req, res) => res.send(page) && req.socket[call]());
    expect(await send(url, '/')).toMatchObject({ status: 200, text: upgraded });
  },
);

test('a whole page keeps its trailer', async () => {
  const url = await siteWith((_req, res) => {
    res.type('html').set('Trailer', 'Server-Timing').addTrailers({ 'Server-Timing': 'db;dur=3' });
    res.end(page);
  });
  const [res] = await once(get(url), 'response');
  expect([`${Buffer.concat(await res.toArray())}`, res.trailers]).toEqual([upgraded, { 'server-timing': 'db;dur=3' }]);
});

test.each([1, 9])('over HTTP/2, a page of %i pieces arrives whole', async (count) => {
  const rewrite = site.thumbs.rewrite();
  const server = createServer((req, res) =>
    rewrite(req, res, () => {
      res.setHeader('Content-Type', 'text/html');
      for (let piece = 1; piece < count; piece++) res.write(page);
      res.end(page);
    }),
  );
  const client = connect(`http://127.0.0.1:${await listen(server)}`);
  perTest.add(() => client.destroy());
  expect(`${Buffer.concat(await client.request().toArray())}`).toBe(upgraded.repeat(count));
});

test('rewrite() may be mounted twice', async () => {
  const url = await siteWith(site.thumbs.rewrite(), (req, res) =>
    req.path === '/whole' ? res.send(page) : Readable.from(copies(9)).pipe(res.type('html')),
  );
  expect(await send(url, '/whole')).toMatchObject({
    text: upgraded,
    headers: { 'content-length': `${upgraded.length}` },
  });
  expect((await send(url, '/streamed')).text).toBe(upgraded.repeat(9));
});

test('the work on a large page stops when its client leaves', async () => {
  const { revalidator } = site.parts;
  const { lookUp } = revalidator;
  let lookups = 0;
  revalidator.lookUp = (...args) => {
    lookups += 1;
    return lookUp.apply(revalidator, args);
  };
  perTest.add(() => Object.assign(revalidator, { lookUp }));
  const sent = gate();
  const url = await siteWith((_req, res) => res.send(page.repeat(450)) && sent.pass());
  const leaving = get(url).on('error', () => {});
  await sent.reached;
  leaving.destroy();
  // This one starts later and is as large, so the first would have reached its lookup by now.
  expect((await send(url, '/')).text.length).toBe(upgraded.length * 450);
  expect(lookups).toBe(1);
});
