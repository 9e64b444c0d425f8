import { rename, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { skipAhead, skipping } from '../support/clock.ts';
import { gate, startOrigin } from '../support/network.ts';
import { jpeg, sizeOf } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

describe('sources in a folder', () => {
  test('each odd name is its own file', async () => {
    const site = await startSite();
    const odd = [
      'a b.jpg',
      'a+b.jpg',
      'a%20b.jpg',
      'a%2520b.jpg',
      'a#b.jpg',
      'a?b.jpg',
      `a"b'.jpg`,
      '写真/é.jpg',
      'a,b&c=d.jpg',
      'a\\b.jpg',
      '..a',
    ];
    for (const [index, name] of odd.entries()) await site.addSource(name, jpeg('red', 10 + index, 10));
    for (const [index, name] of odd.entries())
      expect(await sizeOf((await site.image(name)).bytes)).toBe(`${10 + index}x10`);
  });

  test('a link may point within the folder, but not out of it', async () => {
    const site = await startSite();
    await writeFile(join(site.folder, 'images-private.jpg'), await jpeg('blue'));
    await symlink('cat.jpg', site.sourcePath('alias.jpg'));
    await symlink('../images-private.jpg', site.sourcePath('leak.jpg'));
    await symlink('..', site.sourcePath('up'));
    expect((await site.image('alias.jpg')).status).toBe(200);
    for (const name of ['leak.jpg', 'up/images-private.jpg']) {
      expect((await site.image(name)).json).toMatchObject({
        status: 400,
        detail: expect.stringMatching('leaves its folder'),
      });
    }
  });

  test.each([
    ['missing', undefined, 404],
    ['broken', Buffer.from('not an image'), 415],
  ])('a %s source is not read again for each request, and recovers', async (_, content, status) => {
    const site = await startSite();
    if (content) await site.addSource('bad.jpg', content);
    let reads = 0;
    const { sources } = site.parts;
    const read = sources.read.bind(sources);
    sources.read = (source) => ++reads && read(source);
    for (let w = 1; w <= 30; w++) expect((await site.image('bad.jpg', { w })).status).toBe(status);
    expect(reads).toBeLessThan(10);

    await site.addSource('bad.jpg', jpeg('blue'));
    skipAhead(2001);
    await expect.poll(async () => (await site.image('bad.jpg', { w: 1 })).status).toBe(200);
  });
});

test('an origin that hangs is noticed when it is only asked whether a source has changed', async () => {
  const [held, red] = [gate(), await jpeg('red')];
  const origin = await startOrigin((_req, res) => res.end(red));
  const { sources } = (await startSite({ origins: [origin.url] })).parts;
  const { version } = await sources.read(`${origin.url}/a.jpg`);
  origin.handler = (_req, res) => held.pass().then(() => res.end(red));
  const check = sources.recheck(`${origin.url}/a.jpg`, version);
  await expect.poll(skipping(1001, () => sources.stalls.isStalled(origin.url))).toBe(true);
  held.open();
  await check;
  expect(sources.stalls.isStalled(origin.url)).toBe(false);
});

test('a source folder that has gone is a 502 and a fault, and not a missing picture', async () => {
  const site = await startSite();
  await rename(site.options.source, `${site.options.source}-away`);
  expect([(await site.image('cat.jpg')).status, (await site.health()).faults]).toMatchObject([
    502,
    [{ part: 'source' }],
  ]);
  await rename(`${site.options.source}-away`, site.options.source);
  expect([(await site.image('cat.jpg', { w: 9 })).status, (await site.health()).faults]).toEqual([200, []]);
});
