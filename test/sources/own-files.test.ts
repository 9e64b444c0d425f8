import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import express from 'express';
import { expect, test } from 'vitest';
import { environmentOf, startServer, thumbwell } from '../support/command.ts';
import { BROWSER } from '../support/network.ts';
import { jpeg } from '../support/pictures.ts';
import { startS3 } from '../support/servers.ts';
import { createWorld, startLibrary, uidOf } from '../support/world.ts';

test.each(['folder', 'bucket'])('in a %s that holds the store, results are never sources', async (kind) => {
  const [world, s3] = [await createWorld({ secret: '', unsigned: true }), kind === 'bucket' && (await startS3())];
  if (s3) await s3.put('cat.jpg', jpeg('red'));
  const source = s3 ? s3.bucket : world.options.source;
  Object.assign(world.options, { source, store: `${source}/thumbs` });
  const env = { ...environmentOf(world), ...s3.env };
  const node = await startLibrary(world);
  const result = `thumbs/${uidOf(await node.image('cat.jpg', { w: 40 }))}`;

  expect((await thumbwell(['warm', 'w=40'], env)).stdout).toMatch('1 of 1 done');
  expect((await node.image(result, { w: 10 })).status).toBe(404);
  const server = await startServer(env, ['--gallery']);
  expect([
    (await server.get('/plain')).text.match(/<figure>/g).length,
    (await server.get(`/photos/${result}`)).status,
  ]).toEqual([1, 404]);
  expect((await world.rows()).map((row) => row.source)).toEqual(['cat.jpg']);
});

test('a site that publishes its store itself goes on doing so', async () => {
  const world = await createWorld();
  world.options.store = join(world.options.source, 'thumbs');
  const node = await startLibrary(world);
  const made = await node.image('cat.jpg', { w: 40 });
  const path = `/images/thumbs/${uidOf(made)}`;
  const page = `<!doctype html><img src="${path}" width="10">`;
  node.app.use(node.thumbs.optimize(), node.thumbs.rewrite({ prefix: '/images' }));
  node.app
    .use('/images', express.static(world.options.source, { maxAge: '1y' }))
    .get('/', (_req, res) => res.send(page));
  expect((await node.get('/')).text).toBe(page);
  expect(await node.get(path, BROWSER)).toMatchObject({
    bytes: made.bytes,
    headers: { 'cache-control': 'public, max-age=31536000' },
  });
});

test("a data folder inside the source hides our files, and not the user's beside them", async () => {
  const world = await createWorld();
  world.options.dataDir = join(world.options.source, 'data');
  await mkdir(join(world.options.dataDir, 'run'), { recursive: true });
  for (const name of ['run/a.jpg', 'admin-token', 'mine.jpg'])
    await writeFile(join(world.options.dataDir, name), await jpeg('red'));
  const node = await startLibrary(world);
  const statusOf = async (name) => (await node.image(`data/${name}`)).status;
  expect([await statusOf('run/a.jpg'), await statusOf('admin-token'), await statusOf('mine.jpg')]).toEqual([
    404, 404, 200,
  ]);
});
