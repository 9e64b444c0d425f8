import { mkdir, readFile, rename, rm, utimes, writeFile } from 'node:fs/promises';
import express from 'express';
import { describe, expect, test } from 'vitest';
import { skipAhead, skipping } from '../support/clock.ts';
import { environmentOf, report, thumbwell } from '../support/command.ts';
import { holdNext, send, serve, startOrigin } from '../support/network.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { createWorld, startNode, startSite, uidOf } from '../support/site.ts';

/** Uses the entry, and waits for the check that this sets off. */
async function use(site, source = 'cat.jpg', parameters = { w: 40 }) {
  const answer = await site.image(source, parameters);
  await site.parts.revalidator.settled();
  return answer;
}

test('an overwritten source gives new pixels at new stored URLs, while the old ones last their grace', async () => {
  const site = await startSite({ revalidate: 0 });
  await site.addSource('dog.jpg', jpeg('lime'));
  const [old, dog] = [await use(site), await use(site, 'dog.jpg')];
  await use(site, 'cat.jpg', { w: 80 });
  await site.addSource('cat.jpg', jpeg('blue'));

  expect(await colourAt((await use(site)).bytes)).toBe('red');
  await expect.poll(async () => (await site.rows()).length).toBe(3); // both sizes are replaced unasked
  const fresh = await use(site);
  expect([await colourAt(fresh.bytes), fresh.cache, uidOf(fresh) === uidOf(old)]).toEqual([
    'blue',
    'hit; detail=memcached',
    false,
  ]);
  expect(uidOf(await use(site, 'dog.jpg'))).toBe(uidOf(dog));

  await report(site, 'gc');
  expect((await site.get(old.headers['content-location'])).bytes).toEqual(old.bytes);

  await site.sql(`update ~.retired set file_until = file_until - interval '1 day'`);
  await report(site, 'gc');
  expect(await site.files()).toHaveLength(3);
  expect((await site.get(old.headers['content-location'])).headers.location).toBe(fresh.headers['content-location']);
});

test('a page sets off the check too', async () => {
  const site = await startSite({ revalidate: 0 });
  const old = await use(site);
  const url = await serve(
    express().use(site.thumbs.rewrite(), (_req, res) =>
      res.send(`<img src="${site.thumbs.jobUrl('cat.jpg', { w: 40 })}">`),
    ),
  );
  await site.addSource('cat.jpg', jpeg('blue'));
  expect((await send(url, '/')).text).toContain(uidOf(old));
  // A page that is viewed while the entry is being replaced may have its job URL for a minute.
  const uids = async () => (await site.rows()).map(({ uid }) => uid);
  await expect.poll(uids).toEqual([expect.not.stringContaining(uidOf(old))]);
  await expect.poll(async () => (await send(url, '/')).text).toContain((await uids())[0]);
});

test('a change that keeps the size and the modification time is noticed', async () => {
  const site = await startSite({ revalidate: 0 });
  const [red, blue] = [await jpeg('red'), await jpeg('blue')].map((bytes) => Buffer.concat([bytes], 2000));
  await site.addSource('cat.jpg', red);
  await utimes(site.sourcePath('cat.jpg'), 1e9, 1e9);
  await use(site);
  await writeFile(site.sourcePath('cat.jpg'), blue);
  await utimes(site.sourcePath('cat.jpg'), 1e9, 1e9);
  await use(site);
  expect(await colourAt((await use(site)).bytes)).toBe('blue');
});

test('a deploy that writes the same bytes again costs no render', async () => {
  const site = await startSite({ revalidate: 0 });
  await use(site);
  await site.addSource('cat.jpg', readFile(site.sourcePath('cat.jpg')));
  await use(site);
  expect([(await use(site)).cache, site.renders()]).toEqual(['hit; detail=memcached', 1]);
});

test('a slow render of old bytes does not stand for good', async () => {
  const site = await startSite({ revalidate: 0 });
  const rendered = holdNext(site.parts.results.files, 'write', 'before');
  const slow = use(site);
  await rendered.reached;
  await site.addSource('cat.jpg', jpeg('blue'));
  rendered.open();
  await slow;
  await use(site);
  expect(await colourAt((await use(site)).bytes)).toBe('blue');
});

test('the results of a deleted source are evicted, and their stored URLs work again if it comes back', async () => {
  const site = await startSite({ revalidate: 0 });
  await site.addSource('uploads/dog.jpg', jpeg('lime'));
  const ask = () => use(site, 'uploads/dog.jpg');
  const superseded = (await ask()).headers['content-location'];
  await site.addSource('uploads/dog.jpg', jpeg('blue'));
  await ask();
  const stored = (await ask()).headers['content-location'];
  const statuses = async () => [(await site.get(superseded)).status, (await site.get(stored)).status];

  await rename(site.sourcePath('uploads'), `${site.folder}/away`);
  await ask();
  expect([await site.files(), (await ask()).status, await statuses()]).toEqual([[], 404, [404, 404]]);

  await rename(`${site.folder}/away`, site.sourcePath('uploads'));
  skipAhead(2001); // for which a missing source is remembered
  await expect.poll(statuses).toEqual([302, 200]);
});

test.each(['missing', 'empty'])('a source folder that is %s keeps its results', async (state) => {
  const site = await startSite({ revalidate: 0 });
  await use(site);
  await rename(site.options.source, `${site.options.source}-unmounted`);
  if (state === 'empty') await mkdir(site.options.source);
  await use(site);
  expect((await use(site)).cache).toBe('hit; detail=memcached');
  expect(site.logs).toContainEqual(
    expect.objectContaining({ level: 'warn', reason: expect.stringMatching('The source location is missing') }),
  );
});

test('an origin is asked conditionally; a failure keeps the results and a 404 evicts them', async () => {
  const pictures = { red: await jpeg('red'), blue: await jpeg('blue') };
  const serving = (colour) => (req, res) =>
    res
      .writeHead(req.headers['if-none-match'] === `"${colour}"` ? 304 : 200, { etag: `"${colour}"` })
      .end(pictures[colour]);
  const origin = await startOrigin(serving('red'));
  const site = await startSite({ revalidate: 0, origins: origin.url });
  const ask = () => use(site, `${origin.url}/a.jpg`);

  await ask();
  await ask();
  expect([origin.requests.map(({ headers }) => headers['if-none-match']), site.renders()]).toEqual([
    [undefined, '"red"'],
    1,
  ]);

  origin.handler = serving('blue');
  await ask();
  expect(await colourAt((await ask()).bytes)).toBe('blue');

  origin.handler = (_req, res) => res.writeHead(503).end();
  await ask();
  expect((await ask()).status).toBe(200);

  origin.handler = (_req, res) => res.writeHead(404).end();
  await expect.poll(async () => (await ask()).status).toBe(404);
});

test("an origin's maintenance page leaves the thumbnails, and the picture after it replaces them", async () => {
  const [red, blue] = [await jpeg('red'), await jpeg('blue')];
  const origin = await startOrigin((_req, res) => res.end(red));
  const site = await startSite({ revalidate: 0, origins: origin.url });
  const ask = () => use(site, `${origin.url}/a.jpg`);
  const good = await ask();

  origin.handler = (_req, res) => res.end('<!doctype html><h1>Back soon</h1>');
  for (const _check of [1, 2, 3]) {
    skipAhead(1001); // the backoff
    expect(await ask()).toMatchObject({ cache: 'hit; detail=memcached', bytes: good.bytes });
  }
  expect(site.complaints()).toMatchObject([{ part: 'revalidation', source: `${origin.url}/a.jpg` }]);

  origin.handler = (_req, res) => res.end(blue);
  await expect.poll(skipping(1001, async () => colourAt((await ask()).bytes))).toBe('blue');
  expect((await site.health()).status).toBe('ready');
});

test('within the period, no node checks a source that one of them has read', async () => {
  const picture = await jpeg('red');
  const origin = await startOrigin((_req, res) => res.end(picture));
  const world = await createWorld({ origins: origin.url });
  for (const node of [await startNode(world), await startNode(world)]) {
    for (let count = 0; count < 3; count++) await use(node, `${origin.url}/a.jpg`);
  }
  expect(origin.requests).toHaveLength(1);
});

describe('refresh', () => {
  const SIZES = Array.from({ length: 40 }, (_, index) => ({ source: 'cat.jpg', w: 10 + index }));
  const colourOf = async (site, url) => colourAt((await site.get(url)).bytes);

  test('makes every result again before it resolves, however young, and the old URLs live on', async () => {
    const site = await startSite();
    const other = await startNode(site);
    const old = await site.thumbs.warm(SIZES);
    expect([await other.thumbs.urls(SIZES), await site.thumbs.refresh('cat.jpg')]).toEqual([old, { replaced: 0 }]);

    await site.addSource('cat.jpg', jpeg('blue'));
    expect(await site.thumbs.refresh('cat.jpg')).toEqual({ replaced: 40 });
    const fresh = await site.thumbs.urls(SIZES);
    expect(fresh.filter((url) => url.startsWith('/files/') && !old.includes(url))).toHaveLength(40);
    expect([await colourOf(site, fresh[39]), await colourOf(site, old[39])]).toEqual(['blue', 'red']);
    await expect.poll(() => other.thumbs.urls(SIZES), { timeout: 5000 }).toEqual(fresh);
  });

  test.each([{}, { publicUrl: 'https://cdn.example.com' }])(
    'of an unchanged source makes nothing, also just after an eviction: %j',
    async (options) => {
      const site = await startSite(options);
      await site.thumbs.warm(SIZES.slice(0, 3));
      await site.addSource('cat.jpg', jpeg('blue'));
      await site.thumbs.refresh('cat.jpg');
      await thumbwell(['gc', '--max-size', '0'], { ...environmentOf(site), THUMBWELL_PUBLIC_URL: options.publicUrl });
      expect([await site.thumbs.refresh('cat.jpg'), await site.rows(), site.renders()]).toEqual([
        { replaced: 0 },
        [],
        6,
      ]);
    },
  );

  test('does not let a render of the old bytes be recorded after it', async () => {
    const site = await startSite();
    const rendered = holdNext(site.parts.results.files, 'write', 'before');
    const slow = site.image('cat.jpg', { w: 40 });
    await rendered.reached;
    await site.addSource('cat.jpg', jpeg('blue'));
    await site.thumbs.refresh('cat.jpg');
    rendered.open();
    await slow;
    expect(await colourAt((await site.image('cat.jpg', { w: 40 })).bytes)).toBe('blue');
  });

  test('finishes what a check in the background has begun', async () => {
    const site = await startSite({ revalidate: 0 });
    await use(site);
    await site.addSource('cat.jpg', jpeg('blue'));
    holdNext(site.parts.maker.scheduler, 'inBackground', 'before');
    await use(site);
    await site.thumbs.refresh('cat.jpg');
    expect(await site.thumbs.url('cat.jpg', { w: 40 })).toMatch('/files/');
  });

  test.each([
    ['gone', (site) => rm(site.sourcePath('cat.jpg')), 'source_not_found'],
    ['no picture', (site) => site.addSource('cat.jpg', 'text'), 'unsupported_format'],
  ])('of a source that is %s removes nothing', async (_, harm, code) => {
    const site = await startSite();
    const old = await site.thumbs.warm([SIZES[0]]);
    await harm(site);
    await expect(site.thumbs.refresh('cat.jpg')).rejects.toMatchObject({ code });
    expect([await site.thumbs.urls([SIZES[0]]), await colourOf(site, old[0])]).toEqual([old, 'red']);
  });

  test('is in the API and the command too', async () => {
    const site = await startSite();
    await use(site);
    await site.addSource('cat.jpg', jpeg('blue'));
    expect((await site.api('POST', '/v1/refresh', { source: 'cat.jpg' })).json).toEqual({ replaced: 1 });
    await site.addSource('cat.jpg', jpeg('lime'));
    const run = (source) => thumbwell(['refresh', source], environmentOf(site));
    expect([(await run('cat.jpg')).stdout, (await run('none.jpg')).code]).toEqual(['Replaced 1 result.\n', 1]);
  });

  test.each([
    ['refresh', (thumbs) => thumbs.refresh('new.jpg')],
    ['purge', (thumbs) => thumbs.purge({ source: 'new.jpg' })],
  ])('a %s on any node forgets that a placeholder has failed', async (_, forget) => {
    const site = await startSite();
    await site.thumbs.image('new.jpg');
    await site.parts.maker.placeholders.queue.settled();
    await site.addSource('new.jpg', jpeg('blue'));
    await forget((await startNode(site)).thumbs);
    await expect.poll(() => site.thumbs.image('new.jpg'), { timeout: 10_000 }).toHaveProperty('placeholder');
  });
});
