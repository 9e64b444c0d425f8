import { expect, test } from 'vitest';
import { startSite, uidOf } from '../support/site.ts';

test('a file that the store will not delete is owned up to, by purge, inspect, verify and gc', async () => {
  const site = await startSite();
  const made = await site.image('cat.jpg', { w: 40 });
  const { store, newVerifier, inspector, collector } = site.parts;
  const remove = store.remove;
  store.remove = () => Promise.reject(new Error('refused'));
  for (let run = 0; run < 2; run++)
    await expect(site.thumbs.purge({ source: 'cat.jpg' })).rejects.toThrow('1 files could not be deleted');

  expect((await inspector.inspect('cat.jpg')).findings).toMatchObject([
    { undeleted: 1, mends: [{ command: 'thumbwell purge --source cat.jpg' }] },
  ]);
  expect((await newVerifier(false).run()).disagreements).toMatchObject({
    orphan_file: { examples: [uidOf(made)] },
  });
  expect(await collector.collect({})).toMatchObject({ expiredFiles: 0, orphans: 0, undeletable: 1 });

  store.remove = remove;
  expect([await site.thumbs.purge({ prefix: 'cat' }), await site.files()]).toEqual([{ purged: 0 }, []]);
});
