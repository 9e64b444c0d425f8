import { rm } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { startProxy } from '../support/network.ts';
import { jpeg } from '../support/pictures.ts';
import { atPort, query, startDebianPostgres, startMemcached, startPostgres, startStandby } from '../support/servers.ts';
import { createWorld, startLibrary } from '../support/world.ts';

const statuses = (node, urls) => Promise.all(urls.map(async (url) => (await node.get(url)).status));

/** The job URL and the stored URL of a new thumbnail, asked for until memory holds it too. */
async function makeHot(node, source) {
  const jobUrl = node.thumbs.jobUrl(source, { w: 40 });
  const urls = [jobUrl, (await node.get(jobUrl)).headers['content-location']];
  for (let count = 0; count < 5; count++) await statuses(node, urls);
  expect((await node.get(jobUrl)).cache).toMatch(/detail=(memcached|memory)/);
  return urls;
}

describe('a standby that lacks the last commit is promoted', () => {
  async function failOver(overrides = {}) {
    const primary = await startPostgres();
    const address = await startProxy(primary.port);
    const world = await createWorld({ databaseUrl: atPort(primary.url, address.port) });
    await world.addSource('lost.jpg', jpeg('blue'));
    const nodes = [await startLibrary(world, overrides), await startLibrary(world, overrides)];
    const kept = await makeHot(nodes[0], 'cat.jpg');
    const standby = await startStandby(primary);
    await standby.fallBehind();
    const lost = await makeHot(nodes[0], 'lost.jpg');
    await makeHot(nodes[1], 'lost.jpg');

    await primary.kill();
    await standby.promote();
    address.switchTo(standby.port);
    await rm(world.sourcePath('lost.jpg'));
    await expect.poll(() => nodes[0].thumbs.purge({ source: 'lost.jpg' })).toEqual({ purged: 0 });
    return { world, nodes, kept, lost };
  }

  test('Memcached is not believed about what was lost, on nodes that ran and on one that starts', async () => {
    const { world, nodes, kept, lost } = await failOver();
    for (const node of [...nodes, await startLibrary(world)]) {
      await expect.poll(() => statuses(node, lost)).toEqual([404, 404]);
      expect(await statuses(node, kept)).toEqual([200, 200]);
      await expect.poll(async () => (await node.get(kept[0])).cache).toBe('hit; detail=memcached');
    }
    expect(nodes[0].renders()).toBe(2);
  });

  test('nor is the in-process tier', async () => {
    const { nodes, lost } = await failOver({ memcachedServers: false });
    await expect.poll(() => statuses(nodes[1], lost)).toEqual([404, 404]);
  });
});

test('a node leaves an old primary that still reads, once its address leads to the new one', async () => {
  const primary = await startPostgres();
  const address = await startProxy(primary.port);
  const node = await startLibrary(await createWorld({ databaseUrl: atPort(primary.url, address.port) }));
  const standby = await startStandby(primary);
  await standby.fallBehind();
  await Promise.all([primary.setReadOnly(true), standby.promote()]);
  address.targetPort = standby.port;
  let v = 0;
  await expect.poll(async () => (await node.image('cat.jpg', { v: v++ })).cache).toBe('fwd=miss; stored');
  await expect.poll(node.health).toMatchObject({ status: 'ready' });
});

describe('a dump is restored into a new cluster', () => {
  test('every purge works, although its transaction ids come again', async () => {
    const [old, fresh] = [await startDebianPostgres(), await startDebianPostgres()];
    const world = await createWorld({ databaseUrl: old.url });
    const writeAndPurge = async ({ thumbs }, signature) => {
      await thumbs.index.write(signature, { uid: 'a.pdf' });
      return (await thumbs.purge({ signature })).purged;
    };
    await query(old.url, 'do $$ begin for n in 1..150 loop perform txid_current(); commit; end loop; end $$');
    const before = await startLibrary(world);
    for (let count = 0; count < 30; count++) await writeAndPurge(before, `old-${count}`);
    await before.thumbs.close();
    fresh.restore(old.dump());

    const log = `"${world.options.namespace}".invalidations`;
    const [{ last }] = await query(fresh.url, `select max(transaction)::text::int as last from ${log}`);
    const next = async () => Number((await query(fresh.url, 'select txid_current() as id'))[0].id);
    expect(await next()).toBeLessThan(last - 60);
    const after = await startLibrary(world, { databaseUrl: fresh.url });
    for (let count = 0; (await next()) < last; count++) expect(await writeAndPurge(after, `new-${count}`)).toBe(1);
    const repeated = await query(fresh.url, `select from ${log} group by transaction having count(*) > 1`);
    expect(repeated.length).toBeGreaterThan(0);
  });

  test('a running node does not believe Memcached about what the dump lacks', async () => {
    const [old, fresh] = [await startDebianPostgres(), await startDebianPostgres()];
    const address = await startProxy(old.port);
    const node = await startLibrary(await createWorld({ databaseUrl: atPort(old.url, address.port) }));
    await node.thumbs.index.write('kept', { uid: 'kept.pdf' });
    fresh.restore(old.dump());
    await node.thumbs.index.write('lost', { uid: 'lost.pdf' });
    address.switchTo(fresh.port);
    await expect.poll(async () => [...(await node.thumbs.index.readMany(['kept', 'lost'])).keys()]).toEqual(['kept']);
  });
});

test('a table that is emptied in place takes its cached entries with it', async () => {
  const node = await startLibrary(await createWorld());
  await node.thumbs.index.write('a', { uid: 'a.pdf' });
  await node.sql('truncate ~.entries');
  await expect.poll(() => node.thumbs.index.read('a')).toBeUndefined();
});

test('one Memcached name that leads to two servers in turn does not bring a purged entry back', async () => {
  const world = await createWorld();
  const [first, second] = [world.memcached, await startMemcached()];
  const name = await startProxy(first.port);
  const node = await startLibrary(world, { memcachedServers: `127.0.0.1:${name.port}` });
  for (const signature of ['purged', 'other']) await node.thumbs.index.write(signature, { uid: 'a.pdf' });

  const staleHits = [];
  const look = async () => {
    const { entries } = (await node.api('POST', '/v1/lookup', { signatures: ['purged', 'other'] })).json;
    staleHits.push(entries.purged);
    return entries.other.tier;
  };
  name.switchTo(second.port);
  await expect.poll(() => look().then(() => second.get(world.key('other')))).toBeDefined();
  await node.thumbs.purge({ signature: 'purged' });
  expect(await first.get(world.key('purged'))).toMatch('a.pdf');

  staleHits.length = 0;
  name.switchTo(first.port);
  await expect.poll(look, { interval: 1 }).toBe('memcached');
  expect(staleHits.filter(Boolean)).toEqual([]);
});
