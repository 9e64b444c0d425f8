import { mkdir, readFile, rm, symlink, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import sharp from 'sharp';
import { describe, expect, test, vi } from 'vitest';
import { hashed } from '../../dist/src/job/signature.js';
import { gate, holdNext, startOrigin } from '../support/network.ts';
import { colourAt, difference, jpeg, sizeOf, texture } from '../support/pictures.ts';
import { createWorld, startNode, startSite, uidOf } from '../support/site.ts';

const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

/** A site with one core, whose preset `slow` holds that core until the gate opens. */
async function siteWithSlowPreset(limits = {}) {
  const core = gate();
  const site = await startSite({
    processors: { slow: { version: 1, apply: (image) => core.pass().then(() => image) } },
    presets: { slow: { process: ['slow'] } },
    limits: { renders: 1, ...limits },
  });
  return { ...site, core };
}

describe('nothing is rendered twice', () => {
  test('200 simultaneous requests for one cold job', async () => {
    const site = await startSite();
    const answers = await times(200, () => site.image('cat.jpg', { w: 40 }));
    expect(new Set(answers.map((answer) => `${answer.status} ${answer.headers.etag}`)).size).toBe(1);
    expect([site.renders(), (await site.rows()).length, await site.files()]).toEqual([1, 1, [uidOf(answers[0])]]);
  });

  test('20 cold requests over two nodes', async () => {
    const world = await createWorld();
    const nodes = [await startNode(world), await startNode(world)];
    const answers = await times(20, (index) => nodes[index % 2].image('cat.jpg', { w: 40 }));
    expect(answers.map(({ status }) => status)).toEqual(Array(20).fill(200));
    expect([
      nodes[0].renders() + nodes[1].renders(),
      (await world.rows()).length,
      (await world.files()).length,
    ]).toEqual([1, 1, 1]);
  });

  test('a request that missed just before another finished looks again', async () => {
    const site = await startSite();
    const missed = holdNext(site.parts.flights, 'join', 'before');
    const late = site.image('cat.jpg', { w: 40 });
    await missed.reached;
    await site.image('cat.jpg', { w: 40 });
    missed.open();
    expect([(await late).cache, site.renders()]).toEqual(['hit; detail=postgres', 1]);
  });

  test('a node that was thought dead adopts the entry that stands', async () => {
    const world = await createWorld();
    const [slow, quick] = [await startNode(world), await startNode(world)];
    const rendered = holdNext(slow.parts.files, 'write', 'before');
    const late = slow.image('cat.jpg', { w: 40 });
    await rendered.reached;
    await world.sql('delete from ~.leases');
    await world.addSource('cat.jpg', jpeg('blue'));
    const winner = await quick.image('cat.jpg', { w: 40 });
    rendered.open();
    expect(uidOf(await late)).toBe(uidOf(winner));
    await expect.poll(world.files).toEqual([uidOf(winner)]);
  });

  test('an entry that appears while a node holds the claim is kept, and adopted', async () => {
    const world = await createWorld();
    const [slow, quick] = [await startNode(world), await startNode(world)];
    const winner = await quick.image('cat.jpg');
    await world.sql('create table ~.aside as select * from ~.entries; truncate ~.entries');
    await Promise.all([slow.parts.invalidations.replay(), world.addSource('cat.jpg', jpeg('blue'))]);

    const rendered = holdNext(slow.parts.files, 'write', 'before');
    const late = slow.image('cat.jpg');
    await rendered.reached;
    await world.sql('insert into ~.entries select * from ~.aside');
    rendered.open();
    expect([uidOf(await late), ...(await world.rows()).map(({ uid }) => uid)]).toEqual([uidOf(winner), uidOf(winner)]);
  });

  test('sizes that are wanted together share one read, and look as they would alone', async () => {
    const source = await texture(1600, 1200).jpeg({ quality: 95 }).toBuffer();
    const arrived = gate();
    const origin = await startOrigin((_req, res) => arrived.pass().then(() => res.end(source)));
    const site = await startSite({ origins: origin.url });
    const widths = [200, 400, 640, 800];
    const asked = Promise.all(widths.map((w) => site.image(`${origin.url}/a.jpg`, { w, f: 'png' })));
    await expect.poll(() => site.parts.flights.size).toBe(4);
    arrived.open();
    const together = await asked;
    expect(origin.requests).toHaveLength(1);

    await site.addSource('a.jpg', source);
    for (const [index, w] of widths.entries()) {
      expect(await difference(together[index].bytes, (await site.image('a.jpg', { w, f: 'png' })).bytes)).toBeLessThan(
        3,
      );
    }
  });
});

describe('file, then row, then Memcached', () => {
  test('nothing names a file before it is written', async () => {
    const site = await startSite();
    const key = site.key(site.thumbs.signature('cat.jpg', { w: 40 }));
    const state = async () => [
      (await site.files()).length,
      (await site.rows()).length,
      Number(Boolean(await site.memcached.get(key))),
    ];
    const [writing, inserting] = [
      holdNext(site.parts.files, 'write', 'after'),
      holdNext(site.parts.entries, 'record', 'after'),
    ];
    const answer = site.image('cat.jpg', { w: 40 });

    await writing.reached;
    expect(await state()).toEqual([1, 0, 0]);
    writing.open();
    await inserting.reached;
    expect(await state()).toEqual([1, 1, 0]);
    inserting.open();
    await answer;
    expect(await state()).toEqual([1, 1, 1]);
  });

  test('when the store fails, the thumbnail is served unrecorded and the fault shows', async () => {
    const site = await startSite();
    await mkdir(site.options.store);
    const obstacle = join(site.options.store, site.options.namespace);
    await writeFile(obstacle, 'a file where our folder belongs');

    const answer = await site.image('cat.jpg', { w: 40 });
    expect([answer.cache, await colourAt(answer.bytes), answer.headers['content-location']]).toEqual([
      'fwd=miss',
      'red',
      undefined,
    ]);
    expect(await site.rows()).toEqual([]);
    expect(await site.memcached.get(site.key(site.thumbs.signature('cat.jpg', { w: 40 })))).toBeUndefined();
    expect(await site.get('/readyz')).toMatchObject({
      status: 200,
      json: { status: 'degraded', tiers: { store: 'down' } },
    });
    expect((await site.api('GET', '/metrics')).text).toMatch('thumbwell_tier_faults_total{tier="store"} 1');
    expect(site.logs).toContainEqual(
      expect.objectContaining({ level: 'error', reason: expect.stringMatching('ENOTDIR') }),
    );

    await rm(obstacle);
    expect((await site.image('cat.jpg', { w: 40 })).cache).toBe('fwd=miss; stored');
    expect((await site.get('/readyz')).json.status).toBe('ready');
  });
});

describe.each([
  ['deleted', (path) => rm(path)],
  ['cut short', (path) => truncate(path, 100)],
  ['overwritten', async (path) => writeFile(path, (await readFile(path)).fill(7, 200, 210))],
])('a stored file that is %s', (_, damage) => {
  test.each(['job URL', 'stored URL'])('is made again for its %s', async (kind) => {
    const site = await startSite();
    const first = await site.image('cat.jpg', { w: 40 });
    await damage(site.storePath(uidOf(first)));
    const path = kind === 'job URL' ? site.thumbs.jobUrl('cat.jpg', { w: 40 }) : first.headers['content-location'];
    for (const again of await times(5, () => site.get(path)))
      expect([again.status, again.bytes]).toEqual([200, first.bytes]);
    expect([site.renders(), await readFile(site.storePath(uidOf(first)))]).toEqual([2, first.bytes]);
    expect((await site.image('cat.jpg', { w: 40 })).cache).toBe('hit; detail=memcached');
  });

  test('is a 404 if its source is gone too, and leaves the lookup', async () => {
    const site = await startSite();
    const first = await site.image('cat.jpg', { w: 40 });
    await Promise.all([damage(site.storePath(uidOf(first))), rm(site.sourcePath('cat.jpg'))]);
    expect((await site.get(first.headers['content-location'])).status).toBe(404);
    expect((await site.image('cat.jpg', { w: 40 })).status).toBe(404);
    expect(await site.thumbs.url('cat.jpg', { w: 40 })).toMatch('/img/');
  });
});

test('if a rebuild gives other bytes, the old stored URL redirects, uncached', async () => {
  const site = await startSite();
  const first = await site.image('cat.jpg', { w: 40 });
  await Promise.all([rm(site.storePath(uidOf(first))), site.addSource('cat.jpg', jpeg('blue'))]);
  const moved = await site.get(first.headers['content-location']);
  expect([moved.status, moved.headers['cache-control']]).toEqual([302, 'no-store']);
  expect(await colourAt((await site.get(moved.headers.location)).bytes)).toBe('blue');
});

test('a file in heavy demand comes from memory, and its loss is still noticed', async () => {
  const site = await startSite();
  const first = await site.image('cat.jpg', { w: 40 });
  const signature = site.thumbs.signature('cat.jpg', { w: 40 });
  const ask = () => site.get(first.headers['content-location']);
  await expect
    .poll(() => times(10, ask).then(() => site.parts.storedUrls.inMemory(uidOf(first), signature)))
    .toEqual(first.bytes);
  await rm(site.storePath(uidOf(first)));
  await expect.poll(async () => [(await ask()).status, await site.files()]).toEqual([200, [uidOf(first)]]);
});

describe('bounds', () => {
  test('with the pool full, the excess is refused, hits are served, and waiting jobs hold no bytes', async () => {
    const site = await siteWithSlowPreset({ waiting: 19 });
    await site.image('cat.jpg', { w: 40 });
    for (let index = 0; index < 20; index++) await site.addSource(`${index}.jpg`, jpeg('blue'));
    let reads = 0;
    const { sources } = site.parts;
    const read = sources.read.bind(sources);
    sources.read = (source) => ++reads && read(source);

    const waiting = times(20, (index) => site.image(`${index}.jpg`, { preset: 'slow' }));
    await site.core.reached;
    await expect.poll(() => site.parts.flights.size).toBe(20);

    expect(await site.image('cat.jpg', { w: 41 })).toMatchObject({
      status: 503,
      headers: { 'retry-after': '2' },
      json: { code: 'overloaded' },
    });
    expect((await site.image('cat.jpg', { w: 40 })).cache).toBe('hit; detail=memcached');
    expect(site.parts.renderer.running).toBe(1);
    expect(reads).toBeLessThanOrEqual(4);

    site.core.open();
    expect((await waiting).map(({ status }) => status)).toEqual(Array(20).fill(200));
  });

  test('a render that waits too long is a 503', async () => {
    const site = await siteWithSlowPreset({ waitMs: 1500 });
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    expect((await site.image('cat.jpg', { w: 40 })).json).toMatchObject({
      status: 503,
      detail: expect.stringMatching('limits.waitMs'),
    });
    site.core.open();
    expect((await running).status).toBe(200);
  });

  test('a source that takes longer than limits.waitMs to read is still rendered if a core is free', async () => {
    const site = await startSite({ limits: { waitMs: 1500 } });
    const [{ sources, flights }, signals] = [site.parts, []];
    const [join, read] = [flights.join.bind(flights), holdNext(sources, 'read', 'after')];
    flights.join = (wanted, signal, work) =>
      join(wanted, signal, (flight) => signals.push(flight.signal) && work(flight));
    const answer = site.image('cat.jpg', { w: 40 });
    await read.reached;
    await expect.poll(() => signals[0].aborted).toBe(true);
    read.open();
    expect((await answer).cache).toBe('fwd=miss; stored');
  });

  test('a render that never ends fails at its deadline, and gives its core to the next', async () => {
    const site = await siteWithSlowPreset({ renderMs: 1500 });
    expect((await site.image('cat.jpg', { preset: 'slow' })).json.detail).toMatch('limits.renderMs');
    expect([site.parts.renderer.running, (await site.image('cat.jpg', { w: 40 })).status]).toEqual([0, 200]);
  });

  test("a source's memory is not reused while sharp may still read it for a render that was given up", async () => {
    const site = await startSite({ limits: { waitMs: 1500, renderMs: 1500 } });
    const [{ sources }, release] = [site.parts, vi.fn()];
    const read = sources.read.bind(sources);
    sources.read = async (source) => ({ ...(await read(source)), release });
    await site.image('cat.jpg', { w: 30 });
    expect(release).toHaveBeenCalledTimes(1);

    holdNext(sharp.prototype, 'toBuffer', 'before');
    expect((await site.image('cat.jpg', { w: 40 })).json.detail).toMatch('limits.renderMs');
    expect(release).toHaveBeenCalledTimes(1);
  });

  test('bookkeeping that hangs does not cost a request its answer', async () => {
    const site = await startSite({ limits: { storageMs: 700, databaseMs: 700 } });
    holdNext(site.parts.writer, 'record', 'before');
    expect((await site.image('cat.jpg')).cache).toBe('fwd=miss');
    expect(await site.health()).toMatchObject({ faults: [{ part: 'recording' }] });
  });

  test('renders stay within the budget of pixels', async () => {
    const site = await siteWithSlowPreset({ renders: 2, renderPixels: 100_000, waitMs: 1500 });
    await site.addSource('small.jpg', jpeg('blue', 100, 100));
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    expect((await site.image('small.jpg', { w: 40 })).status).toBe(200);
    expect((await site.image('cat.jpg', { w: 40 })).status).toBe(503);
    site.core.open();
    await running;
  });

  test('when the first of several clients leaves a queued job, the others keep its place', async () => {
    const site = await siteWithSlowPreset({ waiting: 1 });
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    const { flights, sources } = site.parts;
    const [join, read, signals, reads] = [flights.join.bind(flights), sources.read.bind(sources), [], []];
    flights.join = (key, signal, work) => signals.push(signal) && join(key, signal, work);
    sources.read = (source) => reads.push(source) && read(source);

    await site.addSource('dog.jpg', jpeg('blue'));
    const leaving = new AbortController();
    const first = site.image('dog.jpg', {}, { signal: leaving.signal }).catch(({ name }) => name);
    await expect.poll(() => reads).toHaveLength(1);
    const others = times(3, () => site.image('dog.jpg'));
    await expect.poll(() => signals).toHaveLength(4);
    leaving.abort();
    await expect.poll(() => signals[0].aborted).toBe(true);

    site.core.open();
    await running;
    expect([await first, (await others).map(({ status }) => status)]).toEqual(['AbortError', [200, 200, 200]]);
    expect([reads, site.renders()]).toEqual([['dog.jpg'], 2]); // started afresh, it would have read its source again
  });

  test('queued renders that nobody waits for are dropped', async () => {
    const site = await siteWithSlowPreset();
    const running = site.image('cat.jpg', { preset: 'slow' });
    await site.core.reached;
    const leaving = new AbortController();
    const queued = times(8, (index) =>
      site.image(index % 2 ? 'cat.jpg' : `${index}.jpg`, { w: 10 + index }, { signal: leaving.signal }).catch(() => {}),
    );
    await expect.poll(() => site.parts.flights.size).toBe(5);
    leaving.abort();
    await queued;
    await expect.poll(() => site.parts.flights.size).toBe(1);
    site.core.open();
    await running;
    expect(site.renders()).toBe(1);
  });
});

describe('sources in a folder', () => {
  test('each odd name is its own file', async () => {
    const site = await startSite();
    const odd = [
      'a b.jpg',
      'a+b.jpg',
      'a%20b.jpg',
      'a%2520b.jpg',
      'a#b.jpg',
      'a?b.jpg',
      `a"b'.jpg`,
      '写真/é.jpg',
      'a,b&c=d.jpg',
      'a\\b.jpg',
      '..a',
    ];
    for (const [index, name] of odd.entries()) await site.addSource(name, jpeg('red', 10 + index, 10));
    for (const [index, name] of odd.entries())
      expect(await sizeOf((await site.image(name)).bytes)).toBe(`${10 + index}x10`);
  });

  test('a link may point within the folder, but not out of it', async () => {
    const site = await startSite();
    await writeFile(join(site.folder, 'images-private.jpg'), await jpeg('blue'));
    await symlink('cat.jpg', site.sourcePath('alias.jpg'));
    await symlink('../images-private.jpg', site.sourcePath('leak.jpg'));
    await symlink('..', site.sourcePath('up'));
    expect((await site.image('alias.jpg')).status).toBe(200);
    for (const name of ['leak.jpg', 'up/images-private.jpg']) {
      expect((await site.image(name)).json).toMatchObject({
        status: 400,
        detail: expect.stringMatching('leaves its folder'),
      });
    }
  });

  test.each([
    ['missing', undefined, 404],
    ['broken', Buffer.from('not an image'), 415],
  ])('a %s source is not read again for each request, and recovers', async (_, content, status) => {
    const site = await startSite();
    if (content) await site.addSource('bad.jpg', content);
    let reads = 0;
    const { sources } = site.parts;
    const read = sources.read.bind(sources);
    sources.read = (source) => ++reads && read(source);
    for (let w = 1; w <= 30; w++) expect((await site.image('bad.jpg', { w })).status).toBe(status);
    expect(reads).toBeLessThan(10);

    await site.addSource('bad.jpg', jpeg('blue'));
    await expect.poll(async () => (await site.image('bad.jpg', { w: 1 })).status).toBe(200);
  });
});

test('background work that hangs on an origin does not let more of it start while a request needs a core', async () => {
  const [held, core, red] = [gate(), gate(), await jpeg('red')];
  const origin = await startOrigin((_req, res) => held.pass().then(() => res.end(red)));
  const site = await startSite({
    origins: [origin.url],
    processors: { slow: { version: 1, apply: (image) => core.pass().then(() => image) } },
    presets: { slow: { process: ['slow'] } },
    limits: { renders: 2, storageMs: 80_000, waitMs: 80_000 },
  });
  const { background, resolver, flights } = site.parts;
  const inBackground = (source, atTurn?) =>
    background.get(hashed(resolver.resolve({ source, parameters: {} })), undefined, atTurn);
  const hanging = inBackground(`${origin.url}/a.jpg`);
  await expect.poll(() => [flights.size, flights.active]).toEqual([1, 0]);
  const request = site.image('cat.jpg', { preset: 'slow' });
  await core.reached;

  const atTurn = vi.fn(async () => {});
  const next = inBackground('cat.jpg', atTurn);
  await new Promise(setImmediate);
  expect(atTurn).not.toHaveBeenCalled();
  core.open();
  await Promise.all([request, next]);
  held.open();
  await hanging;
});

test('an origin that hangs is noticed when it is only asked whether a source has changed', async () => {
  const [held, red] = [gate(), await jpeg('red')];
  const origin = await startOrigin((_req, res) => res.end(red));
  const { sources } = (await startSite({ origins: [origin.url] })).parts;
  const { version } = await sources.read(`${origin.url}/a.jpg`);
  origin.handler = (_req, res) => held.pass().then(() => res.end(red));
  const check = sources.recheck(`${origin.url}/a.jpg`, version);
  await expect.poll(() => sources.stalls.isStalled(origin.url), { timeout: 10_000 }).toBe(true);
  held.open();
  await check;
  expect(sources.stalls.isStalled(origin.url)).toBe(false);
});
