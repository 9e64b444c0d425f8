import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import compression from 'compression';
import express from 'express';
import fc from 'fast-check';
import { beforeEach, expect, test } from 'vitest';
import { encodeInProcess } from '../support/encoder.ts';
import { isFullRun } from '../support/mode.ts';
import { BROWSER, keepAlive, send, serve } from '../support/network.ts';
import { difference, grainy } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';
import { photo } from './shop.ts';

beforeEach(encodeInProcess);

const oneOf = (...choices) => fc.constantFrom(...choices);
const rarely = (...choices) => fc.oneof({ weight: 3, arbitrary: fc.constant({}) }, oneOf(...choices));
const ABOUT_THE_BODY = /^(date|etag|last-modified|accept-ranges|cache-status|transfer-encoding|content-(type|length))$/;

const sites = fc.record({
  guard: oneOf('none', 'none', 'none', 'login', 'redirect'),
  route: oneOf('static', 'static', 'sendFile', 'send', 'pieces', 'pipe', 'page'),
  headers: rarely(
    { 'Cache-Control': 'private, max-age=60' },
    { 'Cache-Control': 'no-store' },
    { 'Cache-Control': 'no-cache' },
    { 'Cache-Control': 'max-age=60, no-transform' },
    { 'Access-Control-Allow-Origin': '*', Vary: 'Origin' },
    { 'Set-Cookie': 'seen=1' },
    { Vary: 'Cookie' },
  ),
});
const requests = fc.record({
  method: oneOf('GET', 'GET', 'GET', 'GET', 'HEAD', 'POST'),
  path: oneOf(
    ...Array(4).fill('/photo.jpg'),
    ...[
      '/photo.jpg?v=2',
      '/%70hoto.jpg',
      '//photo.jpg',
      '/a/../photo.jpg',
      '/PHOTO.jpg',
      '/tiny.webp',
      '/notes.jpg',
      '/none.jpg',
    ],
  ),
  accept: oneOf(...Array(4).fill(BROWSER.headers.accept), 'image/webp,*/*', '*/*', 'text/html,image/avif'),
  cookie: oneOf({}, { cookie: 'user=2' }),
  condition: oneOf('none', 'none', 'none', 'etag', 'date', 'range', 'rangeIfEtag', 'wrongMatch'),
});

const numRuns = isFullRun ? 1000 : 300;

test('any site gives any request the same status, headers and picture with optimize() as without', async () => {
  const world = await startSite();
  const folder = world.options.source;
  const files = {
    'photo.jpg': await photo(),
    'other.jpg': await photo(2),
    'tiny.webp': await grainy(300, 200).webp({ quality: 5 }).toBuffer(),
    'notes.jpg': Buffer.from('not a picture'),
  };
  for (const [name, bytes] of Object.entries(files)) await world.addSource(name, bytes);

  let site;
  const statics = express.static(folder, { maxAge: '1d' });
  function handler(req, res, next) {
    res.set(site.headers);
    if (site.guard === 'login' && req.path.startsWith('/photo') && !req.headers.cookie) return res.sendStatus(401);
    if (site.guard === 'redirect' && !req.headers.cookie) return res.redirect('/login');
    if (site.route === 'static') return statics(req, res, next);
    const name = req.headers.cookie ? 'other.jpg' : req.path.slice(1);
    if (!files[name]) return next();
    const routes = {
      sendFile: () => res.sendFile(join(folder, name)),
      send: () => res.type(name).send(files[name]),
      pieces: () => res.type(name).write(files[name].subarray(0, 9), () => res.end(files[name].subarray(9))),
      pipe: () => createReadStream(join(folder, name)).pipe(res),
      page: () => res.send('<p>Sold out'),
    };
    routes[site.route]();
  }
  const start = (...middleware) =>
    serve(express().use(...middleware, handler, (error, _req, res, _next) => res.sendStatus(error.status)));
  const [plain, through] = [await start(compression()), await start(compression(), world.thumbs.optimize())];

  const agent = keepAlive();
  let swapped = 0;
  await fc.assert(
    fc.asyncProperty(sites, requests, async (chosen, { method, path, accept, cookie, condition }) => {
      site = chosen;
      const { etag = '"none"', 'last-modified': date = '' } = (await send(plain, path, { headers: cookie, agent }))
        .headers;
      const conditions = {
        etag: { 'if-none-match': etag },
        date: { 'if-modified-since': date },
        range: { range: 'bytes=5-' },
        rangeIfEtag: { range: 'bytes=5-', 'if-range': etag },
        wrongMatch: { 'if-match': '"other"' },
      };
      const request = { method, agent, headers: { accept, ...cookie, ...conditions[condition] } };
      const actual = await send(through, path, request);
      await world.optimized();
      const isResult = actual.cache !== undefined;
      // The site's validators say nothing of a changed body.
      const expected = await send(plain, path, isResult ? { method, agent, headers: { accept, ...cookie } } : request);
      swapped += Number(isResult);

      const isBrief = !isResult && actual.headers['cache-control'] !== expected.headers['cache-control'];
      const isPending = isBrief || (!isResult && !actual.headers.etag && Boolean(expected.headers.etag));
      const headersOf = ({ headers }) =>
        Object.entries({
          ...headers,
          vary: headers.vary?.replace(/(, )?Accept(?!-)/, '').replace(/^, /, '') || undefined,
        }).filter(
          ([name]) =>
            name !== 'date' &&
            !((isResult || isPending) && ABOUT_THE_BODY.test(name)) &&
            !(isBrief && name === 'cache-control'),
        );
      expect([actual.status, Object.fromEntries(headersOf(actual))]).toEqual([
        expected.status,
        Object.fromEntries(headersOf(expected)),
      ]);
      if (isBrief) expect(actual.headers['cache-control']).toMatch(/max-age=[05]$/);
      if (!isResult) return void expect(actual.bytes.equals(expected.bytes)).toBe(true);

      expect([accept.includes(actual.headers['content-type']), actual.headers.vary]).toEqual([
        true,
        expect.stringMatching(/\bAccept(?!-)/),
      ]);
      expect(`${expected.headers['cache-control']}`).not.toMatch(/no-store|no-transform/);
      if (method === 'GET') expect(await difference(actual.bytes, expected.bytes)).toBeLessThan(4);
    }),
    { numRuns },
  );
  expect([swapped > numRuns / 20, world.complaints()]).toEqual([true, []]);
});
