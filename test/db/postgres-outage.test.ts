import express from 'express';
import pg from 'pg';
import { expect, inject, test } from 'vitest';
import { perTest } from '../support/cleanup.ts';
import { environmentOf, spawnServer, startServer, thumbwell } from '../support/command.ts';
import { gate, send, serve, startOrigin } from '../support/network.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { startPgBouncer, startPostgres } from '../support/servers.ts';
import { ADMIN, createWorld, startNode, startSite } from '../support/site.ts';

test.each([
  ['killed', (postgres) => postgres.kill(), (postgres) => postgres.start()],
  ['frozen', (postgres) => postgres.freeze(), (postgres) => postgres.thaw()],
])('with Postgres %s, images and pages go on, /v1 says 503, and it recovers', async (_, fail, recover) => {
  const postgres = await startPostgres();
  const world = await createWorld({ databaseUrl: postgres.url, limits: { databaseMs: 3000, pageMs: 500 } });
  const [node, server] = [await startNode(world), await startServer(environmentOf(world))];
  const [known, forgotten, cold] = [40, 41, 42].map((w) => node.thumbs.jobUrl('cat.jpg', { w }));
  const stored = [await server.get(known), await server.get(forgotten)].map(
    ({ headers }) => headers['content-location'],
  );
  await world.memcached.command(`delete ${world.key(node.thumbs.signature('cat.jpg', { w: 41 }))}`);
  const pages = await serve(express().use(node.thumbs.rewrite(), (req, res) => res.send(`<img src="${req.url}">`)));

  await fail(postgres);
  const crowd = await Promise.all(
    Array.from({ length: 100 }, (_, index) => server.get(`/v1/entries/unknown-${index}`, { headers: ADMIN })),
  );
  expect(new Set(crowd.map(({ json, headers }) => `${json.code} ${headers['retry-after']}`))).toEqual(
    new Set(['database_unavailable 2']),
  );
  expect((await server.get(known)).cache).toBe('hit; detail=memcached');
  for (const url of stored) expect((await server.get(url)).status).toBe(200);
  const unrecorded = await server.get(cold);
  expect([unrecorded.cache, await colourAt(unrecorded.bytes), (await world.files()).length]).toEqual([
    'fwd=miss',
    'red',
    2,
  ]);
  expect([(await send(pages, known)).text, (await send(pages, cold)).text]).toEqual([
    `<img src="${stored[0]}">`,
    `<img src="${cold}">`,
  ]);

  await expect(node.thumbs.index.read('unknown')).rejects.toMatchObject({ code: 'database_unavailable' });
  expect(await node.thumbs.url('cat.jpg', { w: 42 })).toBe(cold);
  await expect
    .poll(() => server.get('/readyz'))
    .toMatchObject({ status: 200, json: { status: 'degraded', tiers: { postgres: 'down' } } });
  expect((await server.get('/admin', { headers: ADMIN })).text).toMatch('postgres down');

  // Refused before any timer could fire, so no waiters pile up.
  const { pool } = node.parts;
  await expect.poll(() => pool.isUp).toBe(false);
  expect(await Promise.race([pool.query('select 1').catch(() => 'refused'), new Promise(setImmediate)])).toBe(
    'refused',
  );

  await recover(postgres);
  await expect.poll(async () => (await server.get(cold)).cache).toBe('hit; detail=memcached');
  expect([(await server.get(forgotten)).cache, await server.stop()]).toEqual(['hit; detail=postgres', 0]);
});

test('a server whose Postgres is frozen still stops cleanly', async () => {
  const postgres = await startPostgres();
  const server = await spawnServer(
    environmentOf(await createWorld({ databaseUrl: postgres.url, limits: { databaseMs: 3000 } })),
  );
  postgres.freeze();
  expect(await server.stop()).toBe(0);
});

test('a locked table costs 503s, but not the server’s connections', async () => {
  const site = await startSite({ limits: { databaseMs: 1000 } });
  const locker = new pg.Client(site.options.databaseUrl);
  await locker.connect();
  perTest.add(() => locker.end());
  await locker.query(`begin; lock table ${site.options.namespace}.entries`);

  const statuses = [];
  for (let round = 0; round < 3; round++) {
    const asked = [];
    for (let count = 0; count < 8; count++) asked.push(site.parts.lookup.entries.read(['a']).catch(({ code }) => code));
    statuses.push(...(await Promise.all(asked)));
  }
  expect(new Set(statuses)).toEqual(new Set(['database_unavailable']));
  const waiting = await site.sql(`select from pg_locks where not granted and relation = '~.entries'::regclass`);
  expect(waiting.length).toBeLessThanOrEqual(10);

  await locker.query('commit');
  await expect.poll(async () => (await site.api('GET', '/v1/entries/a')).status).toBe(404);
});

test('past a bound, queries are refused rather than queued', async () => {
  const { pool } = (await startSite()).parts;
  const flood = Array.from({ length: 10_001 }, () => pool.query('select').catch((error) => error.cause));
  expect(await flood.at(-1)).toBe("Too many queries are waiting in Thumbwell's own queue for Postgres");
  await Promise.all(flood);
});

test('everything works through PgBouncer in transaction mode, and no render holds one of its two connections', async () => {
  const [held, picture] = [gate(), await jpeg('blue')];
  const origin = await startOrigin((_req, res) => held.pass().then(() => res.end(picture)));
  const world = await createWorld({ databaseUrl: await startPgBouncer(inject('databaseUrl')), origins: origin.url });
  const [first, second] = await Promise.all([startNode(world), startNode(world)]);

  const answers = Promise.all(
    [first, second].flatMap((node) => [1, 2, 3, 4].map((name) => node.image(`${origin.url}/${name}`))),
  );
  await expect.poll(() => origin.requests.length).toBe(4);
  expect((await first.thumbs.index.write('a', { uid: 'a.pdf' })).uid).toBe('a.pdf');
  held.open();
  expect([(await answers).map(({ status }) => status), first.renders() + second.renders()]).toEqual([
    Array(8).fill(200),
    4,
  ]);

  await world.memcached.flush();
  expect((await second.image(`${origin.url}/1`)).cache).toBe('hit; detail=postgres');
  expect((await thumbwell(['warm', 'w=10'], environmentOf(world))).code).toBe(0);
  expect(await second.thumbs.purge({ all: true })).toEqual({ purged: 6 });
});
