import { rm } from 'node:fs/promises';
import sharp from 'sharp';
import { describe, expect, test, vi } from 'vitest';
import dragonflyUrls from '../schemes/dragonfly/urls.json' with { type: 'json' };
import { perTest } from './cleanup.ts';
import { skipping } from './clock.ts';
import { environmentOf, spawnServer } from './command.ts';
import { isFullRun } from './mode.ts';
import { gate, holdNext } from './network.ts';
import { jpeg } from './pictures.ts';
import { ADMIN, createWorld, startNode, startSite, uidOf } from './site.ts';

/** Makes every call of a method fail, in a way that no tier knows of. Gives a way to restore it. */
function sabotage(object, method) {
  const spy = vi.spyOn(object, method).mockImplementation(async () => {
    throw Object.assign(new Error('the true cause'), { code: 'EODD' });
  });
  perTest.add(() => spy.mockRestore());
  return { calls: spy.mock.calls, restore: () => spy.mockRestore() };
}

async function expectSeenOnce(site, part) {
  expect(site.complaints()).toMatchObject([{ part, reason: 'the true cause' }]);
  expect(await site.health()).toMatchObject({ status: 'degraded', faults: [{ part, cause: 'EODD' }] });
  expect((await site.api('GET', '/v1/stats')).json.counters.faults[part]).toBeGreaterThan(1);
  expect((await site.api('GET', '/admin')).text).toMatch(/Latest errors.*the true cause/s);
}

describe('a fault that is served through is logged once with its cause, counted, and shown', () => {
  test('recording a result; and it ends with the next success', async () => {
    const site = await startSite();
    const { restore } = sabotage(site.parts.lookup.entries, 'record');
    for (const w of [10, 20, 30]) expect((await site.image('cat.jpg', { w })).cache).toBe('fwd=miss');
    await expectSeenOnce(site, 'recording');
    restore();
    await site.image('cat.jpg', { w: 40 });
    expect(await site.health()).toMatchObject({ status: 'ready', faults: [] });
  });

  test("waiting for another node's render", async () => {
    const site = await startSite();
    const other = await startNode(site);
    const rendered = holdNext(other.parts.results.files, 'write', 'before');
    const first = other.image('cat.jpg');
    await rendered.reached;
    const { calls, restore } = sabotage(site.parts.lookup.leases, 'isClaimed');
    const second = site.image('cat.jpg');
    await expect.poll(() => calls.length).toBeGreaterThan(0);
    restore();
    rendered.open();
    expect([uidOf(await first), site.complaints()[0]]).toMatchObject([
      uidOf(await second),
      { reason: 'the true cause' },
    ]);
  });

  test('replaying purges', async () => {
    const site = await startSite();
    const { calls } = sabotage(site.parts.lookup.cache.servers[0], 'cursor');
    await expect.poll(skipping(1000, () => calls.length)).toBeGreaterThan(1);
    await expectSeenOnce(site, 'invalidations');
  });

  test('recording use', async () => {
    const site = await startSite();
    const { calls } = sabotage(site.parts.lookup.usage, 'flush');
    await expect.poll(skipping(2000, () => calls.length)).toBeGreaterThan(1);
    await expectSeenOnce(site, 'usage');
  });

  test('renewing a lease', async () => {
    const held = gate();
    const site = await startSite({
      processors: { slow: { version: 1, apply: (image) => held.pass().then(() => image) } },
      presets: { slow: { process: ['slow'] } },
    });
    const answer = site.image('cat.jpg', { preset: 'slow' });
    await held.reached;
    await site.sql(`alter table ~.leases add constraint "the true cause" check (false) not valid`);
    await expect.poll(skipping(1000, site.health)).toMatchObject({ status: 'degraded', faults: [{ part: 'leases' }] });
    expect(site.complaints()).toMatchObject([{ reason: expect.stringContaining('the true cause') }]);
    held.open();
    await answer;
  });

  test('taking a task', async () => {
    const site = await startSite();
    const queue = await site.parts.openQueue();
    const { calls } = sabotage(queue, 'take');
    site.parts.startWorker(queue);
    await expect.poll(() => calls.length).toBeGreaterThan(3);
    await expectSeenOnce(site, 'tasks');
  });

  test('looking for an import from Dragonfly', async () => {
    const site = await startSite({ dragonflySecret: 'example-secret' });
    const media = dragonflyUrls.filter(({ steps }) => steps[0][0] === 'f' && steps[1]?.[1] === 'thumb').slice(0, 2);
    const { restore } = sabotage(site.parts.lookup.entries, 'row');
    for (const { url, steps } of media) {
      await site.addSource(steps[0][1], jpeg('red'));
      expect((await site.get(url)).status).toBe(200);
    }
    restore();
    await expectSeenOnce(site, 'imports');
  });

  test("a page's lookup", async () => {
    const site = await startSite();
    site.app.get('/', site.thumbs.rewrite({ prefix: '/i/' }), (_req, res) => res.send('<img src="/i/cat.jpg">'));
    const { restore } = sabotage(site.parts.lookup.index, 'readMany');
    for (let count = 0; count < 3; count++) expect((await site.get('/')).text).toMatch('/img/cat.jpg');
    restore();
    await expectSeenOnce(site, 'pages');
  });

  test('a lost file, whose name /readyz does not give away', async () => {
    const site = await startSite();
    await rm(site.storePath(uidOf(await site.image('cat.jpg'))));
    await site.image('cat.jpg');
    expect(site.complaints()).toMatchObject([{ part: 'stored_file', source: 'cat.jpg' }]);
    expect((await site.get('/readyz')).text).toMatch(/^(?!.*(cat|tw1_)).*"degraded".*"stored_file"/);
  });
});

test('a render that throws something unknown is a 500 with its cause in the log, and not a damaged source', async () => {
  const site = await startSite();
  const spy = vi.spyOn(sharp.prototype, 'webp').mockImplementation(() => {
    throw new Error('the true cause');
  });
  perTest.add(() => spy.mockRestore());
  const { json } = await site.image('cat.jpg', { f: 'webp' });
  expect([json.status, json.code, json.detail.includes('true cause')]).toEqual([500, 'internal', false]);
  const cause = expect.stringContaining('the true cause');
  expect(site.complaints()).toMatchObject([{ level: 'error', message: cause, stack: cause }]);
});

test.runIf(isFullRun)(
  '/admin lists the latest errors of every worker, with their source and cause, as text',
  async () => {
    const world = await createWorld({ secret: '' });
    await world.addSource('<b>.jpg', 'some words');
    const server = await spawnServer(environmentOf(world), ['--workers', '2']);
    await server.get('/img/%3Cb%3E.jpg');
    await server.get('/no-such-route');
    for (let count = 0; count < 2; count++) {
      const [, listed] = (await server.get('/admin', { headers: ADMIN })).text.split('Latest errors');
      expect(listed).toMatch(/415 unsupported_format.*&lt;b&gt;\.jpg.*not an image in a known format/s);
      expect(listed).not.toMatch('404');
    }
  },
);
