import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chmod, chown, mkdir, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { writeJsonFile } from '../../dist/src/embedded/data-folder.js';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { environmentOf, spawnServer, startServer, thumbwell } from '../support/command.ts';
import { colourAt, jpeg } from '../support/pictures.ts';
import { startPostgres } from '../support/servers.ts';
import { createWorld, startLibrary } from '../support/world.ts';

describe('two sources on one data folder and namespace', () => {
  async function otherSource() {
    const source = await tempFolder();
    await writeFile(join(source, 'cat.jpg'), await jpeg('blue'));
    return source;
  }

  test('are refused in one process, unless the first has closed or the namespace differs', async () => {
    const [world, source] = [await createWorld(), await otherSource()];
    const first = await startLibrary(world);
    await first.image('cat.jpg');
    await expect(startLibrary(world, { source })).rejects.toThrow(/namespace .* is in use for the source .*images/);
    const apart = await startLibrary(world, { source, namespace: `${world.options.namespace}_2` });
    expect(await colourAt((await apart.image('cat.jpg')).bytes)).toBe('blue');

    await first.thumbs.close();
    expect((await startLibrary(world, { source })).complaints()).toMatchObject([
      { message: expect.stringContaining('namespace') },
    ]);
  });

  test("are refused by serve, and are a warning between a site's processes", async () => {
    const [world, source] = [await createWorld(), await otherSource()];
    await spawnServer(environmentOf(world));
    await expect(startServer(environmentOf(world), [source])).rejects.toThrow(/ended with 2.*a namespace of its own/s);
    expect((await startLibrary(world, { source })).complaints()).toEqual([
      { level: 'warn', message: expect.stringContaining('a namespace of its own') },
    ]);
  });
});

test('git sees nothing of a first run', async () => {
  const cwd = await tempFolder();
  const git = (...args) => execFileSync('git', args, { cwd, encoding: 'utf8', stdio: 'pipe' });
  git('init');
  await writeFile(join(cwd, 'mine.txt'), '');
  const server = await startServer({}, ['--gallery'], { cwd });
  expect((await server.get('/img/dawn.jpg?w=10')).cache).toBe('fwd=miss; stored');
  expect(git('status', '--porcelain', '--untracked-files=all')).toBe('?? mine.txt\n');
});

describe('a command on the wrong database', () => {
  test("says that it is not the site's, and that its schema is new", async () => {
    const world = await createWorld();
    await startLibrary(world);
    const purge = (env) => thumbwell(['purge', '--all'], { ...environmentOf(world), ...env });
    expect((await purge({})).stderr).toBe('');

    const other = await startPostgres();
    const [site, own] = [new URL(world.options.databaseUrl).port, other.port];
    const mismatch = new RegExp(`uses the Postgres at 127.0.0.1:${site}/postgres, but .* 127.0.0.1:${own}/postgres`);
    const [first, second] = [await purge({ DATABASE_URL: other.url }), await purge({ DATABASE_URL: other.url })];
    for (const { stderr } of [first, second]) expect(stderr).toMatch(mismatch);
    expect([first, second].map(({ stderr }) => stderr.includes('a new, empty database'))).toEqual([true, false]);
    expect((await purge({ DATABASE_URL: '' })).stderr).toMatch(
      /but this command uses the embedded Postgres.*There is nothing here/s,
    );
  });

  test('migrate and serve start a schema without a warning', async () => {
    expect((await thumbwell(['migrate'], environmentOf(await createWorld()))).stderr).toBe('');
    const server = await startServer(environmentOf(await createWorld()));
    await server.stop();
    expect(server.stderr).not.toMatch(/new|warn/);
  });
});

test('in a read-only working folder, with an external Postgres and store, the cache is in the process', async () => {
  const [world, cwd] = [await createWorld({ secret: '' }), await tempFolder()];
  await chmod(cwd, 0o555);
  perTest.add(() => chmod(cwd, 0o755));
  // Root may write anywhere, but nobody can make a folder in a file.
  if (process.getuid() === 0) await writeFile(join(cwd, '.thumbwell'), '');
  await mkdir(world.options.store);

  const env = { ...environmentOf(world), THUMBWELL_DATA_DIR: '', MEMCACHED_SERVERS: '' };
  const server = await startServer(env, [], { cwd });
  const ask = async () => (await server.get('/img/cat.jpg?w=40')).cache;
  expect([await ask(), await ask(), existsSync(join(cwd, '.thumbwell/run'))]).toEqual([
    'fwd=miss; stored',
    'hit; detail=memory',
    false,
  ]);
  await expect.poll(() => server.stderr).toMatch('A private memcached cannot be started');
});

test('the demo, tried on one folder after another, shows each its own pictures and warns of nothing', async () => {
  const cwd = await tempFolder();
  for (const colour of ['red', 'blue']) {
    await mkdir(join(cwd, colour));
    await writeFile(join(cwd, colour, 'IMG_0001.jpg'), await jpeg(colour));
  }
  const urls = [];
  for (const colour of ['red', 'blue', 'red']) {
    const server = await startServer({}, ['--gallery', colour], { cwd });
    urls.push(/<img src="(.*?)"/.exec((await server.get('/')).text)[1].replaceAll('&amp;', '&'));
    expect(await colourAt((await server.get(urls.at(-1))).bytes)).toBe(colour);
    expect((await thumbwell(['inspect', 'IMG_0001.jpg'], {}, { cwd })).stdout).toMatch('The source is unchanged');
    await server.stop();
    expect(server.stderr).not.toMatch('"warn"');
  }
  // Or the browser's cache would show the first folder's.
  expect(urls[1]).not.toBe(urls[0]);
});

test("a command that root runs beside another user's server leaves that user's state files theirs", async ({
  skip,
}) => {
  skip(process.getuid() !== 0, 'it needs root');
  const folder = await tempFolder();
  await chown(folder, 1234, 1234);
  await writeJsonFile(join(folder, 'postgres.json'), {});
  expect(await stat(join(folder, 'postgres.json'))).toMatchObject({ uid: 1234, gid: 1234 });
});
