import { execFileSync } from 'node:child_process';
import { connect } from 'node:net';
import { getPriority } from 'node:os';
import sharp from 'sharp';
import { describe, expect, test, vi } from 'vitest';
import { parseConfig } from '../../dist/src/config.js';
import { createSigner } from '../../dist/src/sign.js';
import { photo, startShop, typeOf } from '../optimize/shop.ts';
import { perTest } from '../support/cleanup.ts';
import { BIN, environmentOf, startServer, thumbwell } from '../support/command.ts';
import { BROWSER, gate } from '../support/network.ts';
import { grainy, jpeg, plain, pngDeclaring } from '../support/pictures.ts';
import { ADMIN, createWorld, SECRET, startSite } from '../support/site.ts';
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

describe('the budget', () => {
  test("follows a container's limit", () => {
    const spy = vi.spyOn(process, 'constrainedMemory').mockReturnValue(512e6);
    perTest.add(() => spy.mockRestore());
    expect(parseConfig({}).limits.renderBytes).toBe(256e6);
  });

  test('gives a 48 MP photograph its thumbnails, and refuses by name what would not fit', async () => {
    const site = await startSite({ limits: { renderBytes: '256MB' } });
    await site.addSource('48.jpg', jpeg('blue', 8000, 6000));
    expect((await site.image('48.jpg', { w: 1600 })).status).toBe(200);
    expect((await site.image('48.jpg', { f: 'avif' })).json).toMatchObject({
      status: 422,
      detail: expect.stringContaining('limits.renderBytes'),
    });
  });

  test("leaves nothing in libvips's cache, where each decoder would keep its memory", async () => {
    const site = await startSite();
    await site.image('cat.jpg', { w: 40 });
    expect(sharp.cache().items.current).toBe(0);
  });

  test('makes a render wait for the memory of another', async () => {
    const held = gate();
    const processors = { hold: { version: 1, apply: (image) => held.pass().then(() => image) } };
    const site = await startSite({
      limits: { renderBytes: '10MB', renders: 2 },
      processors,
      presets: { slow: { process: ['hold'] } },
    });
    await site.addSource('other.jpg', jpeg('blue'));
    const { scheduler } = site.parts.maker;
    const [first, onCore] = [site.image('cat.jpg', { preset: 'slow' }), vi.spyOn(scheduler, 'onCore')];
    await held.reached;
    const second = site.image('other.jpg', { w: 10 });
    await expect.poll(() => onCore).toHaveBeenCalledTimes(2);
    expect(scheduler.load).toEqual({ running: 1, waiting: 1 });
    held.open();
    expect([(await first).status, (await second).status]).toEqual([200, 200]);
  });

  test('takes a cheaper encoder in place, or declines with its reason', async () => {
    const site = await startShop({}, undefined, { limits: { renderBytes: '256MB' } });
    await site.addSource('12.jpg', plain('teal', 4032, 3024).jpeg({ quality: 95 }).toBuffer());
    await site.addSource('48.jpg', jpeg('blue', 8000, 6000));
    await site.addSource('flat.png', pngDeclaring(8000, 8000));
    expect(typeOf(await site.settled('12.jpg'))).toBe('image/webp');
    for (const name of ['48.jpg', 'flat.png']) await site.settled(name);
    expect((await site.rows()).slice(1)).toMatchObject(Array(2).fill({ declined: 'memory', declined_under: 256 }));
  });
});

describe('an encode in place', () => {
  async function startEncoding(world, limits = {}, options?) {
    const env = environmentOf({ options: { ...world.options, limits: { ...world.options.limits, ...limits } } });
    const server = await startServer(env, ['--optimize'], options);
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
    await expect.poll(world.rows).toMatchObject([{ declined: 'timeout', declined_under: 1 }]);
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

  test('that is killed ends alone, and is remembered until a purge', async () => {
    const world = await worldWith(slowPhoto);
    const node = await startEncoding(world);
    const pid = await node.encoder();
    await expect.poll(() => getPriority(pid)).toBeGreaterThan(getPriority(node.child.pid));
    await expect.poll(() => hasBegun(pid)).toBe(true);
    process.kill(pid, 'SIGKILL');
    await expect.poll(world.rows).toMatchObject([{ declined: 'memory' }]);
    expect([typeOf(await node.see()), (await node.get('/readyz')).json.faults]).toMatchObject([
      'image/jpeg',
      [{ part: 'encoder' }],
    ]);

    await node.get('/v1/purge', { method: 'POST', headers: ADMIN, json: { source: 'a.jpg' } });
    await node.see();
    await node.encoder();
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
function hasBegun(pid) {
  const { path, env } = findTool('ps');
  return Number(execFileSync(path, ['-o', 'rss=', '-p', `${pid}`], { encoding: 'utf8', env })) > 110_000;
}

test('clients that stop reading a large result hold none of it in memory, and have a deadline', async () => {
  const site = await startSite({ limits: { memoryBytes: 0 } });
  await site.addSource('large.png', grainy(2400, 1800).png({ compressionLevel: 1 }).toBuffer());
  const responses = [];
  site.app.use('/watched', (_req, res, next) => next(void responses.push(res)), site.thumbs.router);
  const made = await site.image('large.png');
  expect(made.bytes.length).toBeGreaterThan(5e6);

  for (let count = 0; count < 10; count++) {
    const socket = connect(Number(new URL(site.url).port), '127.0.0.1')
      .on('error', () => {})
      .pause();
    perTest.add(() => socket.destroy());
    socket.write(`GET /watched${made.headers['content-location']} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
  }
  await expect.poll(() => responses.filter((res) => res.socket?.bytesWritten > 1e5)).toHaveLength(10);
  for (const { writableLength, socket } of responses)
    expect([writableLength < 1e6, socket.timeout]).toEqual([true, 30_000]);
  responses[0].socket.emit('timeout');
  expect([responses[0].destroyed, (await site.image('large.png')).bytes.equals(made.bytes)]).toEqual([true, true]);
});

test('many missing paths are a few log lines, and are all counted', async () => {
  const site = await startSite();
  for (let count = 0; count < 50; count++) await site.image(`missing-${count}.jpg`);
  expect(site.logs.filter(({ level }) => level !== 'debug')).toHaveLength(10);
  expect((await site.api('GET', '/metrics')).text).toMatch('errors_total{code="source_not_found"} 50');
});
