import { existsSync } from 'node:fs';
import { chmod, mkdir, readdir, realpath, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { migrationsFor } from '../../dist/migrations/index.js';
import { isAlive } from '../../dist/src/embedded/processes.js';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { printed, startServer, thumbwell } from '../support/command.ts';
import { jpeg } from '../support/pictures.ts';
import { runSite, serversOf } from './site-script.ts';

test('a command beside a server uses its store, and one in another folder finds nothing and makes nothing', async () => {
  const cwd = await tempFolder();
  const server = await startServer({}, ['--gallery', '--store', 'elsewhere', '--namespace', 'shop'], { cwd });
  const file = join(
    cwd,
    (await server.get('/img/dawn.jpg?w=10')).headers['content-location'].replace('/files', 'elsewhere'),
  );
  expect(existsSync(file)).toBe(true);
  expect(await thumbwell(['purge', '--all'], {}, { cwd })).toMatchObject({ stdout: 'Purged 1 entry.\n', stderr: '' });
  expect(existsSync(file)).toBe(false);
  const wrong = await tempFolder();
  for (const args of [['purge', '--all'], ['stats'], ['gc'], ['inspect', 'dawn.jpg']])
    expect(await thumbwell(args, {}, { cwd: wrong })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('There is nothing here'),
    });
  expect(await readdir(wrong)).toEqual([]);
});

test('commands that start together share one Postgres, in a private folder too, and the last one stops it', async () => {
  const cwd = join(await tempFolder(), 'private');
  await mkdir(cwd);
  await chmod(cwd, 0o700);
  const results = await Promise.all([1, 2, 3].map(() => thumbwell(['migrate', '--json'], {}, { cwd })));
  const home = await realpath(join(cwd, '.thumbwell/postgres'));
  perTest.add(() => rm(home, { recursive: true }));

  expect(results.map(({ json }) => json.applied.length).sort()).toEqual([0, 0, Object.keys(migrationsFor('')).length]);
  expect((await serversOf(cwd)).map(isAlive)).toEqual([false, false]);
  expect(dirname(home)).toBe(process.getuid() === 0 ? '/var/lib/thumbwell' : await realpath(join(cwd, '.thumbwell')));
});

test('a script that never calls close() exits, and leaves no server behind', async () => {
  const cwd = await tempFolder();
  const script = runSite(cwd);
  expect([await script.ended, script.stdout]).toEqual([0, expect.stringContaining('/img/cat.jpg')]);
  expect((await serversOf(cwd)).map(isAlive)).toEqual([false, false]);
});

test("commands know a site's presets", async () => {
  const cwd = await tempFolder();
  await writeFile(join(cwd, 'cat.jpg'), await jpeg('red'));
  await writeFile(join(cwd, 'notes.txt'), 'not a picture');
  const site = runSite(cwd, 'setInterval(() => {}, 1000);');
  await printed(site, /img/);
  const run = (...args) => thumbwell(args, {}, { cwd });
  expect(await run('warm', '--preset', 'card')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('2 of 2 done, 1 of them skipped'),
  });
  expect((await run('url', 'cat.jpg', 'preset=other')).stderr).toMatch(/Unknown preset.*thumbwell\.config\.js/s);
});
