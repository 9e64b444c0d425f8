import { hash } from 'node:crypto';
import { cp, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, inject, test } from 'vitest';
import { environmentOf, ROOT, startServer, thumbwell } from '../support/command.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { query } from '../support/servers.ts';
import { ADMIN, createWorld, startLibrary } from '../support/world.ts';
import { buildRelease, isInHistory, SETTINGS } from './release.ts';

describe.each(['c2248fb'])('release %s', (commit) => {
  test('all that it stored is served, byte for byte and without a render', async () => {
    const fixture = join(ROOT, 'test/released', commit);
    const database = `released_${commit}_${Date.now()}`;
    await query(inject('databaseUrl'), `create database ${database}`);
    const databaseUrl = inject('databaseUrl').replace('/postgres?', `/${database}?`);
    await query(databaseUrl, await readFile(join(fixture, 'dump.sql'), 'utf8'));
    const world = await createWorld({ ...SETTINGS, databaseUrl, revalidate: 0 });
    await cp(join(fixture, 'sources'), world.options.source, { recursive: true });
    await cp(join(fixture, 'store'), world.options.store, { recursive: true });
    const before = await world.rows();

    const node = await startLibrary(world);
    const expected = JSON.parse(await readFile(join(fixture, 'urls.json'), 'utf8'));
    expect(expected.length).toBeGreaterThan(20);
    for (const { url, ...answer } of [...expected, ...expected]) {
      const { status, bytes } = await node.get(url, { headers: { accept: 'image/webp' } });
      expect({ url, status, sha256: status === 200 ? hash('sha256', bytes) : undefined }).toEqual({ url, ...answer });
    }
    await node.thumbs.close();
    expect([node.renders(), node.complaints()]).toEqual([0, []]);
    expect((await world.rows()).map(({ uid }) => uid)).toEqual(before.map(({ uid }) => uid));
    expect(await thumbwell(['verify'], environmentOf(world))).toMatchObject({ code: 0 });
  });

  // A shallow clone lacks the commit.
  test.runIf(isInHistory(commit))('a node of it keeps serving beside a new one', async () => {
    const world = await createWorld();
    const program = [process.execPath, join(await buildRelease(commit), 'cli/bin.cjs')];
    const old = await startServer(environmentOf(world), [], { program });
    const urlOf = async (w) => (await thumbwell(['url', 'cat.jpg', `w=${w}`], environmentOf(world))).stdout.trim();
    const urls = await Promise.all([10, 20, 30].map(urlOf));
    await old.get(urls[0]);

    const fresh = await startServer(environmentOf(world));
    expect([(await old.get(urls[1])).cache, (await fresh.get(urls[2])).cache]).toEqual(
      Array(2).fill('fwd=miss; stored'),
    );
    for (const url of urls) for (const node of [old, fresh, old]) expect((await node.get(url)).cache).toMatch(/^hit/);
    expect(await thumbwell(['verify'], environmentOf(world))).toMatchObject({ code: 0 });

    for (const [purging, other, colour] of [
      [old, fresh, 'blue'],
      [fresh, old, 'lime'],
    ]) {
      await other.get(urls[0]);
      await world.addSource('cat.jpg', jpeg(colour));
      const request = { method: 'POST', headers: ADMIN, json: { source: 'cat.jpg' } };
      expect((await purging.get('/v1/purge', request)).json.purged).toBeGreaterThan(0);
      await expect.poll(async () => colourAt((await other.get(urls[0])).bytes)).toBe(colour);
    }
    await fresh.stop();
    await thumbwell(['warm', 'w=5', '--detach'], environmentOf(world));
    await expect.poll(async () => (await world.rows()).map(({ width }) => width)).toContain(5);
    expect([await old.stop(), old.stderr.match(/"level":"(warn|error)".*/g)]).toEqual([0, null]);
  });
});
