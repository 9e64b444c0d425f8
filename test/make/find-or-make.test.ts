import { mkdir, readFile, rm, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { skipAhead } from '../support/clock.ts';
import { gate, holdNext, startOrigin } from '../support/network.ts';
import { colourAt, difference, jpeg, texture } from '../support/pictures.ts';
import { createWorld, startNode, startSite, uidOf } from '../support/site.ts';

const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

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
    const missed = holdNext(site.parts.lookup.index, 'read', 'after');
    const late = site.image('cat.jpg', { w: 40 });
    await missed.reached;
    await site.image('cat.jpg', { w: 40 });
    missed.open();
    expect([(await late).cache, site.renders()]).toEqual(['hit; detail=postgres', 1]);
  });

  test('a node that was thought dead adopts the entry that stands', async () => {
    const world = await createWorld();
    const [slow, quick] = [await startNode(world), await startNode(world)];
    const rendered = holdNext(slow.parts.results.files, 'write', 'before');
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
    await Promise.all([slow.parts.lookup.invalidations.replay(), world.addSource('cat.jpg', jpeg('blue'))]);

    const rendered = holdNext(slow.parts.results.files, 'write', 'before');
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
    await expect.poll(() => site.inHand()).toBe(4);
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
      holdNext(site.parts.results.files, 'write', 'after'),
      holdNext(site.parts.lookup.entries, 'record', 'after'),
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
  const ask = () => site.get(first.headers['content-location']);
  await times(10, ask);
  await rm(site.storePath(uidOf(first)));
  expect([(await ask()).status, await site.files()]).toEqual([200, []]);
  skipAhead(10_001);
  await expect.poll(async () => [(await ask()).status, await site.files()]).toEqual([200, [uidOf(first)]]);
});

test('a read is shared only for a moment: a later size shows the source as it is now', async () => {
  const site = await startSite();
  const sibling = holdNext(site.parts.results.files, 'write', 'before');
  const first = site.image('cat.jpg', { w: 40 });
  await sibling.reached;
  await site.addSource('cat.jpg', jpeg('blue'));
  let w = 40;
  skipAhead(1001);
  await expect.poll(async () => colourAt((await site.image('cat.jpg', { w: ++w })).bytes)).toBe('blue');
  sibling.open();
  // So the read expired by itself, and not because the held write ran out of time.
  expect((await first).cache).toBe('fwd=miss; stored');
});

test('a job that turns out to be made gives up its claim, though a slow sibling keeps the lease', async () => {
  const site = await startSite();
  const missed = holdNext(site.parts.lookup.index, 'read', 'after');
  const late = site.image('cat.jpg', { w: 40 });
  await missed.reached;
  await site.image('cat.jpg', { w: 40 });
  const read = holdNext(site.parts.sources, 'read', 'before');
  const slow = site.image('cat.jpg', { w: 41 });
  await read.reached;
  missed.open();
  await late;
  expect(await site.sql('select signature from ~.claims')).toEqual([
    { signature: site.thumbs.signature('cat.jpg', { w: 41 }) },
  ]);
  read.open();
  await slow;
});
