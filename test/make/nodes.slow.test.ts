import { spawnSync } from 'node:child_process';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { environmentOf, spawnServer, startServer } from '../support/command.ts';
import { gate, startOrigin } from '../support/network.ts';
import { jpeg } from '../support/pictures.ts';
import { ADMIN, createWorld, startSite } from '../support/site.ts';
import { findTool } from '../support/tools.ts';

const picture = await jpeg('blue');
const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

async function siteWithHeldOrigin(options = {}) {
  const held = gate();
  const origin = await startOrigin((_req, res) => held.pass().then(() => res.end(picture)));
  return { held, origin, site: await startSite({ origins: origin.url, ...options }) };
}

const metric = async (server, name) =>
  Number((await server.get('/metrics', { headers: ADMIN })).text.split(`\nthumbwell_${name} `)[1]?.split('\n')[0]);

test('a cold job asked of three processes is rendered once, even if that takes longer than a lease', async () => {
  const { held, origin, site } = await siteWithHeldOrigin();
  const servers = [site, ...(await times(2, () => spawnServer(environmentOf(site))))];
  const answers = times(30, (index) => servers[index % 3].get(site.thumbs.jobUrl(`${origin.url}/a`)));
  await held.reached;
  const [{ first }] = await site.sql('select expires_at as first from ~.leases join ~.claims on lease = token');
  await expect
    .poll(() => site.sql(`select from ~.leases where now() > $1::timestamptz + '1s'`, [first]), { interval: 250 })
    .not.toEqual([]);
  held.open();
  expect(new Set((await answers).map(({ status, headers }) => `${status} ${headers.etag}`)).size).toBe(1);
  expect([origin.requests.length, (await site.files()).length]).toEqual([1, 1]);
});

test.each(['SIGKILL', 'SIGSTOP'])('if the node that holds a job gets %s, another takes over', async (signal) => {
  const { held, origin, site } = await siteWithHeldOrigin();
  const holder = await spawnServer(environmentOf(site));
  const url = site.thumbs.jobUrl(`${origin.url}/a`);
  const first = holder.get(url).catch(() => {});
  await held.reached;
  const second = site.get(url);
  holder.child.kill(signal);
  // On a busy machine a signal takes a while to arrive.
  const { path, env } = findTool('ps');
  await expect
    .poll(() => `${spawnSync(path, ['-o', 'stat=', '-p', `${holder.child.pid}`], { env }).stdout}`)
    .toMatch(/^\s*([TZ]|$)/);
  held.open();
  await site.sql(`update ~.leases set expires_at = now()`); // rather than wait five seconds
  expect((await second).cache).toBe('fwd=miss; stored');

  holder.child.kill('SIGCONT');
  await first;
  expect([(await site.rows()).length, (await site.files()).length]).toEqual([1, 1]);
});

test('at ten times its capacity a server refuses the excess, answers hits, and forgets clients that vanish', async () => {
  const { held, origin, site } = await siteWithHeldOrigin({ limits: { renders: 1, waiting: 19 } });
  const server = await startServer(environmentOf(site));
  const hit = site.thumbs.jobUrl('cat.jpg', { w: 40 });
  await server.get(hit);

  const leaving = new AbortController();
  const refusals = [];
  const flood = times(200, (index) =>
    server.get(site.thumbs.jobUrl(`${origin.url}/${index}`), { signal: AbortSignal.any([leaving.signal]) }).then(
      ({ status, headers }) => refusals.push(`${status} ${headers['retry-after']}`),
      () => {},
    ),
  );
  await expect.poll(() => refusals).toEqual(Array(180).fill('503 2'));
  expect([(await server.get(hit)).cache, await metric(server, 'render_queue{state="waiting"}')]).toEqual([
    'hit; detail=memcached',
    20,
  ]);

  await expect.poll(() => origin.requests).toHaveLength(4);
  leaving.abort();
  await flood;
  await expect.poll(() => metric(server, 'render_queue{state="waiting"}')).toBe(4);
  held.open();
  await expect.poll(() => metric(server, 'render_queue{state="waiting"}')).toBe(0);
  expect(origin.requests).toHaveLength(4);
});

test('a client that stops in mid-request is cut off', async () => {
  const world = await createWorld({ limits: { waitMs: 500, renderMs: 500, storageMs: 500 } });
  const server = await startServer(environmentOf(world));
  const socket = connect(Number(new URL(server.url).port), '127.0.0.1');
  socket.write(
    `POST /v1/sources HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${ADMIN.authorization}\r\nContent-Length: 999\r\n\r\nhalf`,
  );
  expect(await socket.toArray()).toEqual([]);
  expect((await server.get('/healthz')).status).toBe(200);
});

test('--workers shares the port and the render slots, covers all in /metrics, and replaces a worker that dies', async () => {
  const { held, origin, site } = await siteWithHeldOrigin({ limits: { renders: 2, waiting: 4 } });
  const server = await spawnServer(environmentOf(site), ['--workers', '2']);
  const statuses = [];
  const flood = times(20, async (index) =>
    statuses.push((await server.get(site.thumbs.jobUrl(`${origin.url}/${index}`))).status),
  );
  await expect.poll(() => statuses).toEqual(Array(14).fill(503));
  held.open();
  await flood;
  for (let scrape = 0; scrape < 2; scrape++) expect(await metric(server, 'renders_total{outcome="stored"}')).toBe(6);

  const renderers = () => [...new Set(server.stderr.match(/(?<="pid":)\d+(?=.*"Rendered")/g))].map(Number);
  await expect.poll(renderers).toHaveLength(2);
  process.kill(renderers()[0], 'SIGKILL');
  await expect.poll(() => server.stderr).toMatch('A worker died');
  await expect.poll(() => metric(server, 'renders_total{outcome="stored"}')).toBe(6);
  let v = 0;
  await expect
    .poll(() => server.get(site.thumbs.jobUrl('cat.jpg', { v: v++ })).then(renderers), { interval: 200 })
    .toHaveLength(3);

  expect(await metric(server, 'renders_total{outcome="stored"}')).toBeGreaterThan(6);

  expect(await server.stop()).toBe(0);
  for (const pid of renderers()) expect(() => process.kill(pid, 0)).toThrow('ESRCH');
});
