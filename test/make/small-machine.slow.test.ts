// Real servers whose encoders run out of time or memory, or are killed.
import { execFileSync } from 'node:child_process';
import { getPriority } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { createSigner } from '../../dist/src/sign.js';
import { photo, typeOf } from '../optimize/shop.ts';
import { BIN, environmentOf, spawnServer, thumbwell } from '../support/command.ts';
import { BROWSER } from '../support/network.ts';
import { grainy, jpeg } from '../support/pictures.ts';
import { ADMIN, createWorld, SECRET } from '../support/site.ts';
import { findTool } from '../support/tools.ts';

const slowPhoto = grainy(2000, 1500).jpeg({ quality: 95 }).toBuffer();

function encodersOf(pid) {
  const { path, env } = findTool('ps');
  const lines = execFileSync(path, ['-A', '-o', 'pid=,ppid=,args='], { encoding: 'utf8', env }).split('\n');
  const rows = lines
    .filter((line) => line.includes('encoder-process.js'))
    .map((line) => line.trim().split(/\s+/).map(Number));
  return rows.filter(([own, parent]) => own === pid || parent === pid).map(([own]) => own);
}

describe('an encode in place', () => {
  async function startEncoding(world, limits = {}, options?) {
    const env = environmentOf({ options: { ...world.options, limits: { ...world.options.limits, ...limits } } });
    const server = await spawnServer(env, ['--optimize'], options);
    const see = () => server.get('/a.jpg', BROWSER);
    await see();
    const encoder = () =>
      expect
        .poll(() => encodersOf(server.child.pid))
        .toHaveLength(1)
        .then(() => encodersOf(server.child.pid)[0]);
    return { ...server, server, see, encoder };
  }

  async function worldWith(picture) {
    const world = await createWorld();
    await world.addSource('a.jpg', picture);
    return world;
  }

  test('that passes its time is remembered and shown, and is tried again only under a larger limit', async () => {
    const world = await worldWith(photo());
    const first = await startEncoding(world, { renderMs: 1 });
    await expect.poll(world.rows).toMatchObject([{ declined: 'timeout', declined_under: 1e9 + 1 }]);
    expect((await thumbwell(['stats'], environmentOf(world))).stdout).toMatch(
      /a\.jpg +it takes longer than limits\.renderMs/,
    );
    await first.stop();

    const same = await startEncoding(world, { renderMs: 1 });
    expect((await same.get('/metrics', { headers: ADMIN })).text).toMatch('optimized_total{outcome="declined"} 1');
    await same.stop();
    const larger = await startEncoding(world);
    await expect.poll(() => larger.see().then(typeOf)).toBe('image/avif');
    await expect.poll(() => encodersOf(larger.child.pid)).toEqual([]); // it goes when it is idle
  });

  test('is not charged for time in which it gets no core', async () => {
    const world = await worldWith(grainy(800, 600).jpeg({ quality: 95 }).toBuffer());
    const node = await startEncoding(world, { renderMs: 5000 });
    const pid = await node.encoder();
    await expect.poll(() => hasBegun(pid, 85_000), { interval: 5 }).toBe(true);
    process.kill(pid, 'SIGSTOP');
    await sleep(5200); // the child's clock cannot be skipped
    process.kill(pid, 'SIGCONT');
    await expect.poll(world.rows).toMatchObject([{ declined: null }]);
  });

  test('that is killed with its node is not started again at once', async () => {
    const world = await worldWith(slowPhoto);
    const first = await startEncoding(world);
    await first.encoder();
    await first.stop('SIGKILL');
    await world.sql('delete from ~.leases');
    const second = await startEncoding(world);
    await expect.poll(() => second.server.stderr).toMatch('An earlier encode of this picture did not finish');
    expect([encodersOf(second.child.pid), await world.rows()]).toEqual([[], []]);
  });

  test('that is killed ends alone, and is tried again later', async () => {
    const world = await worldWith(slowPhoto);
    const node = await startEncoding(world);
    const pid = await node.encoder();
    await expect.poll(() => getPriority(pid)).toBeGreaterThan(getPriority(node.child.pid));
    await expect.poll(() => hasBegun(pid)).toBe(true);
    process.kill(pid, 'SIGKILL');
    await expect.poll(() => world.sql(`select from ~.notes where value like '%interrupted%'`)).toHaveLength(1);
    expect([typeOf(await node.see()), (await node.get('/readyz')).json.faults]).toMatchObject([
      'image/jpeg',
      [{ part: 'encoder' }],
    ]);

    expect(await world.rows()).toEqual([]);

    await node.stop();
    await world.sql(`update ~.notes set noted_at = now() - interval '1 minute'`);
    await (await startEncoding(world)).encoder();
  });

  test.each(['the server', 'the encoder too', 'SIGKILL'])(
    'that is stopped through %s is not waited for, and not remembered',
    async (way) => {
      const world = await worldWith(slowPhoto);
      const node = await startEncoding(world);
      const pid = await node.encoder();
      await expect.poll(() => hasBegun(pid)).toBe(true);
      if (way === 'the server') process.kill(pid, 'SIGSTOP'); // so that it never ends by itself
      if (way === 'the encoder too') process.kill(pid, 'SIGTERM');
      expect(await node.stop(way === 'SIGKILL' ? way : 'SIGTERM')).toBe(way === 'SIGKILL' ? way : 0);
      await expect.poll(() => encodersOf(pid)).toEqual([]);
      expect(await world.rows()).toEqual([]);
    },
  );

  test('gives way to a thumbnail that needs its memory, and is done again afterwards', async () => {
    const world = await worldWith(slowPhoto);
    await world.addSource('large.jpg', jpeg('blue', 4000, 3000));
    const node = await startEncoding(world, { renderBytes: '256MB' });
    const pid = await node.encoder();
    await expect.poll(() => hasBegun(pid)).toBe(true);
    process.kill(pid, 'SIGSTOP'); // so that it never ends by itself
    const url = createSigner({ secret: SECRET, baseUrl: node.url }).jobUrl('large.jpg', { w: 3000 });
    expect((await fetch(url)).status).toBe(200);
    await expect.poll(world.rows, { timeout: 150_000 }).toMatchObject([{ source: 'large.jpg' }, { declined: null }]);
    expect((await node.get('/readyz')).json.faults).toEqual([]);
  });

  test('runs in the process where no child can be started', async () => {
    const noNode = `--import=data:text/javascript,process.execPath='/no/such/node'`;
    const node = await startEncoding(await worldWith(photo()), {}, { program: [process.execPath, noNode, BIN] });
    await expect.poll(() => node.see().then(typeOf)).toBe('image/avif');
    await expect.poll(() => node.server.stderr).toMatch('No process can be started');
  });
});

/** It has its picture, and not only its code. */
function hasBegun(pid, kilobytes = 110_000) {
  const { path, env } = findTool('ps');
  return Number(execFileSync(path, ['-o', 'rss=', '-p', `${pid}`], { encoding: 'utf8', env })) > kilobytes;
}
