import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { parseMemcachedAddress } from '../../dist/src/support/memcached-address.js';
import { perTest } from '../support/cleanup.ts';
import { colourAt } from '../support/pictures.ts';
import { startMemcached } from '../support/servers.ts';
import { startSite } from '../support/site.ts';

test.each([
  ['killed', (server) => server.kill(), (server) => server.start()],
  ['frozen', (server) => server.freeze(), (server) => server.thaw()],
])(
  'with one of two servers %s, no request fails, the other is still used, and it is taken back',
  async (_, fail, recover) => {
    const [bad, good] = [await startMemcached(), await startMemcached()];
    const site = await startSite({ memcachedServers: [bad.address, good.address], limits: { memcachedMs: 1000 } });
    const askAll = async () => {
      const answers = await Promise.all(Array.from({ length: 24 }, (_, v) => site.image('cat.jpg', { w: 20, v })));
      for (const { bytes } of answers) expect(await colourAt(bytes)).toBe('red');
      return [...new Set(answers.map(({ cache }) => cache))].sort();
    };
    await askAll();

    await fail(bad);
    expect(await askAll()).toEqual(['hit; detail=memcached', 'hit; detail=postgres']);
    const { tiers, status } = (await site.get('/readyz')).json;
    expect([status, tiers.memcached, tiers[`memcached ${bad.address}`]]).toEqual(['degraded', 'degraded', 'down']);

    await expect.poll(site.health).toMatchObject({ faults: [{ part: 'memcached' }] });
    // Refused before any timer could fire, so nobody waits for it.
    const [server] = site.parts.lookup.cache.servers;
    const outcome = await Promise.race([server.isReachable().then((is) => is || 'refused'), new Promise(setImmediate)]);
    expect(outcome).toBe('refused');
    expect((await site.image('cat.jpg', { w: 21 })).cache).toBe('fwd=miss; stored');
    expect((await site.api('GET', '/v1/stats')).json.counters.tier_faults.memcached).toBeGreaterThan(0);

    await recover(bad);
    await expect.poll(askAll).toEqual(['hit; detail=memcached']);
    expect(site.renders()).toBe(25);
  },
);

test('a node starts and serves while its Memcached is away', async () => {
  const server = await startMemcached();
  await server.kill();
  const site = await startSite({ memcachedServers: server.address });
  const ask = async () => (await site.image('cat.jpg', { w: 20 })).cache;
  expect([await ask(), await ask()]).toEqual(['fwd=miss; stored', 'hit; detail=postgres']);
  await server.start();
  await expect.poll(ask).toBe('hit; detail=memcached');
});

test('a server at its connection limit is said to be', async () => {
  const memcached = await startMemcached(undefined, { args: ['-c', '40', '-t', '1'] });
  // Once its one thread has answered, it has closed the connection that waited for its start, which would free a slot later.
  await memcached.stat('pid');
  const crowd = Array.from({ length: 50 }, () => connect(memcached.port, '127.0.0.1').on('error', () => {}));
  perTest.add(() => crowd.map((socket) => socket.destroy()));
  await Promise.any(crowd.map((socket) => once(socket, 'data')));
  const site = await startSite({ memcachedServers: memcached.address });
  await expect.poll(async () => (await site.api('GET', '/admin')).text).toMatch('at its connection limit');
});

test('memcached:// is a scheme and no user, and other schemes are refused', () => {
  expect(parseMemcachedAddress('memcached://bob:secret@host')).toMatchObject({
    name: 'host:11211',
    credentials: { username: 'bob', password: 'secret' },
  });
  expect(() => parseMemcachedAddress('redis://bob:secret@host')).toThrow('after memcached://');
});
