// Sites and embedded servers that are killed, or that run out of disk.

import { spawnSync } from 'node:child_process';
import { appendFile, mkdir, readFile, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { isAlive } from '../../dist/src/embedded/processes.js';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { printed, ROOT, spawnServer, start, thumbwell } from '../support/command.ts';
import { runSite, serversOf } from './site-script.ts';

test('with no settings: a gallery, commands beside it, data that survives kill -9, and nothing left after Ctrl-C', async () => {
  const cwd = await tempFolder();
  const first = await spawnServer({}, ['--gallery'], { cwd });
  expect(first.stdout).toMatch(/private memcached at 127.0.0.1:\d+; embedded Postgres/);

  const cold = (await first.get('/')).text;
  expect(cold.match(/miss: rendered now/g)).toHaveLength(6);
  for (const [, url] of cold.matchAll(/<img src="(.*?)"/g))
    expect((await first.get(url.replaceAll('&amp;', '&'))).cache).toBe('fwd=miss; stored');
  expect((await first.get('/')).text.match(/<img src="\/files\/.*\n.*from Memcached/g)).toHaveLength(6);

  const tokenFile = join(cwd, '.thumbwell/admin-token');
  expect((await stat(tokenFile)).mode & 0o777).toBe(0o600);
  const headers = { authorization: `Bearer ${(await readFile(tokenFile, 'utf8')).trim()}` };
  // Each has a thumbnail and a placeholder.
  await expect.poll(async () => (await first.get('/v1/stats', { headers })).json.entries).toBe(12);
  expect((await thumbwell(['inspect', 'dawn.jpg', '--json'], {}, { cwd })).json).toContainEqual(
    expect.objectContaining({ memcached: expect.objectContaining({ width: 640 }), agree: true }),
  );
  expect((await thumbwell(['warm', 'w=10'], {}, { cwd })).stdout).toMatch('6 of 6 done');

  const servers = await serversOf(cwd);
  await first.stop('SIGKILL');
  const second = await spawnServer({}, ['--gallery'], { cwd, detached: true });
  expect([(await second.get('/img/dawn.jpg?w=10')).cache, await serversOf(cwd)]).toEqual([
    'hit; detail=memcached',
    servers,
  ]);

  process.kill(-second.child.pid, 'SIGINT'); // as a terminal does: the whole group
  expect([await second.ended, servers.map(isAlive)]).toEqual([0, [false, false]]);

  const third = await spawnServer({ PATH: '' }, ['--gallery'], { cwd });
  expect(third.stdout).toMatch('in-process cache tier');
  const ask = async () => (await third.get('/img/dawn.jpg?w=10')).cache;
  expect([await ask(), await ask()]).toEqual(['hit; detail=postgres', 'hit; detail=memory']);
});

test('Ctrl-C on a site that uses the library, and never closes it, leaves nothing behind', async () => {
  const cwd = await tempFolder();
  const script = `import { createThumbwell } from '${ROOT}dist/src/index.js';
    await createThumbwell({ secret: 's' }); console.log('ready'); setInterval(() => {}, 1000);`;
  const site = start([], {}, { cwd, detached: true, program: [process.execPath, '--input-type=module', '-e', script] });
  await printed(site, /ready/);
  expect((await thumbwell(['url', 'cat.jpg'], {}, { cwd })).stdout).toBe('/_thumbwell/img/cat.jpg\n');
  const servers = await serversOf(cwd);
  process.kill(-site.child.pid, 'SIGINT');
  await expect.poll(() => servers.map(isAlive)).toEqual([false, false]);
});

test('an embedded server that dies is started again', async () => {
  const cwd = await tempFolder();
  const server = await spawnServer({}, ['--gallery'], { cwd });
  await server.get('/img/dawn.jpg?w=10');
  for (const { pid } of await serversOf(cwd)) process.kill(pid, 'SIGKILL');
  await expect
    .poll(async () => (await server.get('/img/dawn.jpg?w=10')).cache, { interval: 250 })
    .toBe('hit; detail=memcached');
});

test('stop ends the servers of a service that was killed', async () => {
  const cwd = await tempFolder();
  const run = (...args) => thumbwell(args, {}, { cwd });
  await (await spawnServer({}, ['--gallery'], { cwd })).stop('SIGKILL');
  const servers = await serversOf(cwd);
  expect(servers.map(isAlive)).toEqual([true, true]);
  expect([(await run('stop')).stdout, servers.map(isAlive)]).toEqual([
    'Stopped the embedded Postgres and Memcached.\n',
    [false, false],
  ]);
  expect((await run('stop')).stdout).toBe('No embedded server is running.\n');
});

test('with the data folder full, a stop is clean and a start is degraded, until there is room', async ({ skip }) => {
  const cwd = await tempFolder();
  const dataDir = join(cwd, '.thumbwell');
  await mkdir(dataDir);
  skip(
    spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=200m,mode=755', 'none', dataDir]).status !== 0,
    'it needs the right to mount',
  );
  perTest.add(() => spawnSync('umount', ['--lazy', dataDir]));
  const fill = () => expect(appendFile(join(dataDir, 'ballast'), Buffer.alloc(210e6))).rejects.toThrow('ENOSPC');

  const first = await spawnServer({}, ['--gallery'], { cwd });
  const servers = await serversOf(cwd);
  await fill();
  expect([await first.stop(), servers.map(isAlive), /\n\s+at /.test(first.stderr)]).toEqual([0, [false, false], false]);

  await fill();
  const second = await spawnServer({}, ['--gallery'], { cwd });
  expect([(await second.get('/img/dawn.jpg?w=10')).cache, (await second.get('/readyz')).json.status]).toEqual([
    'fwd=miss',
    'degraded',
  ]);
  await rm(join(dataDir, 'ballast'));
  await expect
    .poll(async () => (await second.get('/img/dawn.jpg?w=10')).cache, { interval: 250 })
    .toMatch(/stored|hit/);
  expect([await second.stop(), (await serversOf(cwd)).map(isAlive)]).toEqual([0, [false, false]]);
});

test.each([
  ['is terminated', (site) => site.stop('SIGTERM')],
  ['is killed', (site) => site.stop('SIGKILL')],
  ['calls process.exit()', (site) => site.child.stdin.write('\n')],
])('a site that %s leaves no server behind', async (_, end) => {
  const cwd = await tempFolder();
  const site = runSite(cwd, "process.stdin.on('data', () => process.exit());");
  await printed(site, /img/);
  const servers = await serversOf(cwd);
  await end(site);
  await expect.poll(() => servers.map(isAlive)).toEqual([false, false]);
});

test('a site that is killed leaves the servers to another that uses them', async () => {
  const cwd = await tempFolder();
  const [killed, other] = [1, 2].map(() => runSite(cwd, 'setInterval(() => {}, 1000);'));
  await Promise.all([printed(killed, /img/), printed(other, /img/)]);
  const servers = await serversOf(cwd);
  await killed.stop('SIGKILL');
  expect(await thumbwell(['stop'], {}, { cwd })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`in use by process ${other.child.pid};`),
  });
  expect(servers.map(isAlive)).toEqual([true, true]);
});
