import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { environmentOf, spawnServer, startServer, thumbwell } from '../support/command.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { ADMIN, createWorld } from '../support/world.ts';
import { buildRelease, isInHistory, RELEASES } from './release.ts';

describe.each(RELEASES)('release %s', (commit) => {
  // A shallow clone lacks the commit.
  test.runIf(isInHistory(commit))('a node of it keeps serving beside a new one', async () => {
    const world = await createWorld();
    const program = [process.execPath, join(await buildRelease(commit), 'cli/bin.cjs')];
    const old = await spawnServer(environmentOf(world), [], { program });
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
