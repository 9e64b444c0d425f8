import { expect, test } from 'vitest';
import { skipAheadWithDate } from '../support/clock.ts';
import { BIN, environmentOf, ROOT, report, spawnServer } from '../support/command.ts';
import { colourAt } from '../support/pictures.ts';
import { startSite } from '../support/site.ts';

test.each([
  ['after claim', 0],
  ['after render', 0],
  ['halfway writeFile', 0],
  ['before rename', 0],
  ['after rename', 0],
  ['after record', 1],
])('kill -9 %s leaves no entry without its whole file', async (point, entries) => {
  const site = await startSite({ limits: { storageMs: 1500 } });
  const program = [process.execPath, '--import', `${ROOT}test/make/die-at.js`, BIN];
  const server = await spawnServer({ ...environmentOf(site), DIE_AT: point }, [], { program });
  await server.get(site.thumbs.jobUrl('cat.jpg')).catch(() => {});
  expect(await server.ended).toBe('SIGKILL');

  await site.sql('delete from ~.leases'); // as they would lapse
  const found = await report(site, 'verify');
  expect([found.entries, Object.keys(found.disagreements)]).toEqual([
    entries,
    point === 'after rename' ? ['orphan_file'] : [],
  ]);
  skipAheadWithDate(60_000); // a temporary file is left alone while it may still be being written
  await report(site, 'gc');
  expect(await site.files()).toHaveLength(entries);
  expect(await colourAt((await site.image('cat.jpg')).bytes)).toBe('red');
});
