import { expect, test } from 'vitest';
import { BIN, environmentOf, ROOT, thumbwell } from '../support/command.ts';
import { jpeg } from '../support/pictures.ts';
import { startSite, uidOf } from '../support/site.ts';

test('a purge that is killed after any of its steps is finished by the next', async () => {
  const site = await startSite();
  const program = [process.execPath, '--import', `${ROOT}test/admin/die-in-purge.js`, BIN];
  let step = 0;
  for (let code = 'SIGKILL'; code === 'SIGKILL'; ) {
    step += 1;
    // One result that was superseded, and one that stands.
    const urls = [];
    for (const colour of ['red', 'blue']) {
      await site.addSource('cat.jpg', jpeg(colour));
      await site.thumbs.refresh('cat.jpg');
      urls.push((await site.image('cat.jpg', { w: 40 })).headers['content-location']);
    }
    ({ code } = await thumbwell(
      ['purge', '--source', 'cat.jpg'],
      { ...environmentOf(site), DIE_AFTER: step },
      { program },
    ));
    await site.sql(`update ~.leases set expires_at = now()`); // rather than wait five seconds for the dead one's

    await site.thumbs.purge({ source: 'cat.jpg' });
    const statuses = await Promise.all(urls.map(async (url) => (await site.get(url)).status));
    expect([step, statuses, await site.files(), await site.sql('select from ~.retired')]).toEqual([
      step,
      [404, 404],
      [],
      [],
    ]);
  }
  expect(step).toBeGreaterThan(7);
});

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
