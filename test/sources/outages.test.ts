import { once } from 'node:events';
import { cp, rm, writeFile } from 'node:fs/promises';
import { get, request } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { gate, startOrigin } from '../support/network.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { startS3, useS3At } from '../support/servers.ts';
import { createWorld, startLibrary } from '../support/world.ts';

const times = (count, work) => Promise.all(Array.from({ length: count }, (_, index) => work(index)));

describe('S3', () => {
  test('slow downloads of a large file do not hold up a hit', async () => {
    // The local S3 takes no object this large, so a server in front of it plays that one.
    const s3 = await startS3();
    await s3.put('in/cat.jpg', jpeg('red'));
    const film = Buffer.alloc(50e6);
    const front = await startOrigin((req, res) => {
      if (req.url.includes('film.bin')) return res.writeHead(200, { 'content-length': film.length }).end(film);
      const relay = (answer) => answer.pipe(res.writeHead(answer.statusCode, answer.headers));
      req.pipe(request(s3.endpoint + req.url, { method: req.method, headers: req.headers }, relay));
    });
    useS3At(front.url);
    const options = { source: `${s3.bucket}/in`, store: `${s3.bucket}/out`, limits: { storageMs: 20_000 } };
    const node = await startLibrary(await createWorld(options));
    await node.image('cat.jpg', { w: 40 });
    await node.thumbs.index.write('film', { uid: 'film.bin' });

    const downloads = await times(50, async () => {
      const download = get(`${node.url}/files/film.bin`, { agent: false }).on('error', () => {});
      perTest.add(() => download.destroy());
      return (await once(download, 'response'))[0];
    });
    expect((await node.image('cat.jpg', { w: 40 })).cache).toBe('hit; detail=memcached');
    expect(downloads.filter((response) => response.complete || response.destroyed)).toEqual([]);
  });

  test('an object with Content-Encoding: gzip is read as it would be by URL', async () => {
    // The local S3 does not keep this header.
    const packed = gzipSync(
      '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"><path d="M0 0H9V9H0" fill="blue"/></svg>',
    );
    const headers = { 'content-encoding': 'gzip', 'content-length': packed.length, etag: '"1"' };
    useS3At((await startOrigin((_req, res) => res.writeHead(200, headers).end(packed))).url);
    const world = await createWorld({ source: 's3://pictures' });
    expect(await colourAt((await (await startLibrary(world)).image('logo.svg')).bytes)).toBe('blue');

    const other = await startLibrary(world, { store: 's3://pictures' });
    await other.thumbs.index.write('theirs', { uid: 'logo.svg' });
    expect(await other.get('/files/logo.svg')).toMatchObject({
      headers: { 'content-encoding': 'gzip' },
      bytes: packed,
    });
  });
});

test('processors that never return lose their cores at the deadline', async () => {
  const world = await createWorld({
    processors: { stuck: { version: 1, apply: () => new Promise(() => {}) } },
    presets: { stuck: { process: ['stuck'] } },
    limits: { renders: 2, renderMs: 1500, waitMs: 10_000 },
  });
  const node = await startLibrary(world);
  for (const { json } of await times(2, (v) => node.image('cat.jpg', { preset: 'stuck', v }))) {
    expect(json.detail).toBe('The processor "stuck" took too long (limits.renderMs)');
  }
  expect((await node.image('cat.jpg', { w: 40 })).cache).toBe('fwd=miss; stored');
  expect(await node.health()).toMatchObject({ status: 'degraded', faults: [{ part: 'render' }] });
});

test('an origin that hangs holds up neither the renders nor the checks of another', async () => {
  const [held, red, blue] = [gate(), await jpeg('red'), await jpeg('blue')];
  const [bad, good] = await times(2, () => startOrigin((_req, res) => res.end(red)));
  const limits = { renders: 2, storageMs: 80_000, waitMs: 10_000 };
  const node = await startLibrary(await createWorld({ origins: [bad.url, good.url], revalidate: 0, limits }));
  await times(6, (name) => node.image(`${bad.url}/made-${name}`));

  bad.handler = (_req, res) => held.pass().then(() => res.end(red));
  await times(6, (name) => node.image(`${bad.url}/made-${name}`));
  const hanging = times(6, (name) => node.image(`${bad.url}/new-${name}`));
  await expect.poll(() => bad.requests).toHaveLength(6 + 4 + 6);

  expect((await node.image(`${good.url}/a`)).cache).toBe('fwd=miss; stored');
  good.handler = (_req, res) => res.end(blue);
  await expect.poll(async () => colourAt((await node.image(`${good.url}/a`)).bytes)).toBe('blue');
  held.open();
  await hanging;
});

test('requests for an origin that hangs take no slot in the queue from others, nor hold up background work', async () => {
  const [held, red] = [gate(), await jpeg('red')];
  const bad = await startOrigin((_req, res) => held.pass().then(() => res.end(red)));
  const limits = { renders: 2, waiting: 8, storageMs: 80_000, waitMs: 80_000 };
  const node = await startLibrary(await createWorld({ origins: [bad.url], revalidate: 0, limits }));
  const hanging = times(10, (name) => node.image(`${bad.url}/${name}`));
  await expect.poll(() => bad.requests).toHaveLength(6);

  await expect.poll(async () => (await node.image('cat.jpg')).status).toBe(200);
  expect((await node.image(`${bad.url}/one-too-many`)).status).toBe(503);
  const [{ uid }] = await node.rows();
  await node.addSource('cat.jpg', jpeg('blue'));
  await node.image('cat.jpg');
  await expect.poll(async () => (await node.rows()).filter((row) => row.uid !== uid)).toHaveLength(1);
  held.open();
  expect((await hanging).map(({ status }) => status)).toEqual(Array(10).fill(200));
});

describe('a rolling deploy', () => {
  const PERIOD_MS = 300;

  /** Two machines, each with its own copy of the folder. */
  async function twoReleases() {
    const world = await createWorld({ revalidate: PERIOD_MS / 1000 });
    const oldFolder = await tempFolder();
    await cp(world.options.source, oldFolder, { recursive: true });
    const old = await startLibrary(world, { source: oldFolder, dataDir: await tempFolder() });
    return { world, oldFolder, old, fresh: await startLibrary(world) };
  }

  test('a file that the old node lacks stays, and goes once no node has seen it for ten periods', async () => {
    const { world, old, fresh } = await twoReleases();
    await world.addSource('new.jpg', jpeg('blue'));
    const urls = [fresh.thumbs.jobUrl('new.jpg'), (await fresh.image('new.jpg')).headers['content-location']];
    const statuses = () => Promise.all(urls.map(async (url) => (await old.get(url)).status));

    // Only the old node gets requests.
    const [end, seen] = [Date.now() + 15 * PERIOD_MS, new Set()];
    const isOver = async () => seen.add(`${await statuses()}`) && Date.now() >= end;
    await expect.poll(isOver).toBe(true);
    expect([...seen]).toEqual(['200,200']);
    const deletedAt = Date.now();
    await rm(world.sourcePath('new.jpg'));
    await expect.poll(statuses).toEqual([404, 404]);
    expect(Date.now() - deletedAt).toBeGreaterThan(5 * PERIOD_MS);
    await expect
      .poll(async () => [await world.files(), await world.sql('select from ~.missing_sources')])
      .toEqual([[], []]);
  });

  test('two copies of a file cost at most one render a period, and no 404', async () => {
    const { oldFolder, old, fresh } = await twoReleases();
    await writeFile(join(oldFolder, 'cat.jpg'), await jpeg('blue'));
    const [start, stored] = [Date.now(), new Set()];
    for (let count = 0; Date.now() - start < 8 * PERIOD_MS; count++) {
      const { status, headers } = await [old, fresh][count % 2].image('cat.jpg', { w: 40 });
      stored.add(headers['content-location']);
      expect(status).toBe(200);
    }
    expect(old.renders() + fresh.renders()).toBeLessThanOrEqual(1 + (Date.now() - start) / PERIOD_MS);
    for (const url of stored) expect((await fresh.get(url)).status).toBe(200);

    await old.thumbs.close();
    await expect.poll(async () => colourAt((await fresh.image('cat.jpg', { w: 40 })).bytes)).toBe('red');
  });
});
