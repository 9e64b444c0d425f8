import { mkdir, writeFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { environmentOf, thumbwell } from '../support/command.ts';
import { holdNext } from '../support/network.ts';
import { startSite } from '../support/site.ts';

test('an entry for a file that is not in the store is accepted, but the log and inspect say so', async () => {
  const site = await startSite();
  await mkdir(site.options.store, { recursive: true });
  await writeFile(site.storePath('here.pdf'), 'text');
  await site.thumbs.index.write('here', { uid: 'here.pdf' });
  const looked = holdNext(site.parts.store, 'stat', 'before');
  expect(await site.thumbs.index.write('typo', { uid: 'hree.pdf' })).toMatchObject({ uid: 'hree.pdf' });
  looked.open();
  expect((await site.api('PUT', '/v1/entries/put', { uid: 'none.pdf' })).status).toBe(201);
  await expect.poll(() => site.complaints().map(({ uid }) => uid)).toEqual(['hree.pdf', 'none.pdf']);
  expect((await thumbwell(['inspect', 'typo'], environmentOf(site))).stdout).toMatch('missing from the store');

  for (let count = 0; count < 12; count++) await site.thumbs.index.write(`more${count}`, { uid: `${count}.pdf` });
  expect((await site.health()).status).toBe('ready');
  await site.thumbs.close();
  expect(site.complaints()).toHaveLength(10);
});
