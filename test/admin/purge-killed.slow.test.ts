import { expect, test } from 'vitest';
import { BIN, environmentOf, ROOT, thumbwell } from '../support/command.ts';
import { jpeg } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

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
