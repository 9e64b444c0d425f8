// A store that is missing or failing may still hold every file, and a thumbnail may be the only copy of its picture.
import { existsSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { ThumbwellError } from '../../dist/src/errors.js';
import { tempFolder } from '../support/cleanup.ts';
import { environmentOf, thumbwell } from '../support/command.ts';
import { startS3 } from '../support/servers.ts';
import { startSite } from '../support/site.ts';

async function siteThatKeptNoOriginal() {
  const volume = join(await tempFolder(), 'volume');
  const site = await startSite({ store: join(volume, 'store') });
  const made = await site.image('cat.jpg', { w: 40 });
  await rm(site.sourcePath('cat.jpg'));
  const urls = [made.headers['content-location'], site.thumbs.jobUrl('cat.jpg', { w: 40 })];
  return {
    ...site,
    unmount: () => rename(volume, `${volume}.away`),
    mount: () => rename(`${volume}.away`, volume),
    run: (...args) => thumbwell(args, environmentOf(site)),
    async statuses() {
      const statuses = [];
      for (const url of [...urls, ...urls]) statuses.push((await site.get(url)).status);
      return statuses;
    },
  };
}

test('while its folder is missing, a thumbnail with no source is a 502, and is kept', async () => {
  const site = await siteThatKeptNoOriginal();
  await site.unmount();
  expect(await site.statuses()).toEqual([502, 502, 502, 502]);
  expect(await site.run('verify', '--repair')).toMatchObject({
    code: 1,
    stdout: expect.stringMatching('folder is missing'),
  });
  await site.mount();
  expect([await site.statuses(), (await site.rows()).length]).toEqual([[200, 200, 200, 200], 1]);
});

test('while it does not answer, such a thumbnail is a 504', async () => {
  const site = await siteThatKeptNoOriginal();
  for (const call of ['read', 'stat'])
    vi.spyOn(site.parts.store, call).mockRejectedValue(new ThumbwellError('storage_timeout', 'It is frozen'));
  expect(await site.statuses()).toEqual([504, 504, 504, 504]);
});

test('a purge while its volume is gone exits with 1, and the next deletes the files', async () => {
  const site = await siteThatKeptNoOriginal();
  const [{ uid }] = await site.rows();
  await site.unmount();
  expect([(await site.run('purge', '--all')).code, await site.rows()]).toEqual([1, []]);
  await site.mount();
  expect((await site.run('purge', '--all')).code).toBe(0);
  expect(existsSync(join(site.options.store, uid))).toBe(false);
});

test('a bucket that does not exist is a fault before any visitor comes', async () => {
  const site = await startSite({ store: `${(await startS3()).bucket}-typo` });
  await expect.poll(site.health).toMatchObject({ status: 'degraded', faults: [{ part: 'store' }] });
});
