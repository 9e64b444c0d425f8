import { expect, test } from 'vitest';
import { skipping } from '../support/clock.ts';
import { report } from '../support/command.ts';
import { startProxy } from '../support/network.ts';
import { createWorld, startNode } from '../support/site.ts';

/** As a purge of a thousand entries each would have logged them. */
const logPurges = (world, count) =>
  world.sql(`do $$ begin for page in 1..${count} loop
    insert into ~.invalidations (signatures) select array_agg('tw1_' || md5(page || ' ' || n)) from generate_series(1, 1000) n;
    commit; end loop; end $$`);
const tierOf = async (node, signature) => (await node.entry(signature)).tier;

test('a Memcached that starts empty is sent no purge from before', async () => {
  const world = await createWorld();
  const first = await startNode(world);
  await first.thumbs.index.write('kept', { uid: 'a.pdf' });
  await first.thumbs.close();
  await logPurges(world, 5);
  await world.memcached.flush();

  const node = await startNode(world);
  expect([await tierOf(node, 'kept'), await tierOf(node, 'kept')]).toEqual(['postgres', 'memcached']);
  expect(await world.memcached.stat('total_items')).toBeLessThan(20);
});

test.each([
  ['has lost its cursor in the log', (world) => world.memcached.command(`delete ${world.options.namespace}#told`)],
  ['has missed a large purge', (world) => logPurges(world, 80)],
])('a Memcached that %s is not believed about what it held, and gets no tombstones', async (_, happen) => {
  const world = await createWorld();
  const first = await startNode(world);
  for (const signature of ['kept', 'purged']) await first.thumbs.index.write(signature, { uid: 'a.pdf' });
  await first.thumbs.close();
  await (await startNode(world, { memcachedServers: false })).thumbs.purge({ signature: 'purged' });
  await happen(world);

  const nodes = [await startNode(world), await startNode(world)];
  for (const node of nodes) expect(await node.thumbs.index.read('purged')).toBeUndefined();
  const tiers = [];
  for (const index of [0, 0, 1]) tiers.push(await tierOf(nodes[index], 'kept'));
  expect(tiers).toEqual(['postgres', 'memcached', 'memcached']);
  expect(await world.memcached.get(world.key('purged'))).toMatch('a.pdf');
  expect((await report(nodes[0], 'verify')).disagreements).not.toHaveProperty('memcached_without_row');
});

test('one that has missed a little keeps what it holds', async () => {
  const world = await createWorld();
  const wire = await startProxy(world.memcached.port);
  const node = await startNode(world, { memcachedServers: `127.0.0.1:${wire.port}` });
  for (const signature of ['kept', 'purged']) await node.thumbs.index.write(signature, { uid: 'a.pdf' });
  wire.cut();
  await node.thumbs.purge({ signature: 'purged' });
  await node.thumbs.index.write('probe', { uid: 'a.pdf' });
  wire.switchTo(world.memcached.port);
  await expect.poll(skipping(1000, () => tierOf(node, 'probe'))).toBe('memcached');
  expect([await tierOf(node, 'kept'), await node.thumbs.index.read('purged')]).toEqual(['memcached', undefined]);
});

test('after a flush, a node that starts believes what a running one has put back', async () => {
  const world = await createWorld();
  const running = await startNode(world);
  await world.memcached.flush();
  await running.thumbs.index.write('a', { uid: 'a.pdf' });
  expect(await tierOf(await startNode(world), 'a')).toBe('memcached');
});
