// The recipe for Next.js, in a real application that has Thumbwell from the tarball.
import { cp, mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { freePort, isAlive } from '../../dist/src/embedded/processes.js';
import { perFile, perTest, tempFolder } from '../support/cleanup.ts';
import { printed, start, thumbwell } from '../support/command.ts';
import { examplesIn } from '../support/docs.ts';
import { send } from '../support/network.ts';
import { INSTALL_MS, pack, projectWith, SHELL } from '../support/package.ts';
import { jpeg } from '../support/pictures.ts';
import { startChromium } from '../support/tools.ts';

const NEXT = 'node_modules/next/dist/bin/next';
const ENV = { ...SHELL, NEXT_TELEMETRY_DISABLED: '1', THUMBWELL_SECRET: 'a-secret-for-tests' };

let cwd;
let browser;
beforeAll(async () => {
  cwd = await projectWith((await pack()).tarball, 'next@16', 'react@19', 'react-dom@19');
  const files = {
    ...Object.fromEntries(examplesIn('jsx').map(({ code }) => [/^\/\/ (.*)/.exec(code)[1], code])),
    'app/layout.js': 'export default ({ children }) => <html lang="en"><body>{children}</body></html>;',
    'public/cat.jpg': await jpeg('red', 900, 600),
  };
  for (const [name, content] of Object.entries(files)) {
    await mkdir(dirname(join(cwd, name)), { recursive: true });
    await writeFile(join(cwd, name), content);
  }
  perFile.add(() => thumbwell(['stop'], {}, { cwd, cleanup: perFile }));
  browser = await startChromium(perFile);
}, INSTALL_MS);

async function startNext(args, folder = cwd) {
  const PORT = await freePort();
  const run = start(args, { ...ENV, PORT, HOSTNAME: '127.0.0.1' }, { cwd: folder, program: ['node'], detached: true });
  // As from a terminal, the whole group gets the signal.
  run.stop = () => {
    if (run.child.exitCode === null && run.child.signalCode === null) process.kill(-run.child.pid, 'SIGINT');
    return run.ended;
  };
  await printed(run, /Ready/);
  return Object.assign(run, { url: `http://127.0.0.1:${PORT}` });
}

async function expectTheCat(url) {
  const page = await browser.newPage({ deviceScaleFactor: 2 });
  perTest.add(() => page.close());
  await page.goto(url, { timeout: 120_000 });
  const image = await page.$eval('img', async (img) =>
    img.decode().then(() => [img.getAttribute('width'), img.getAttribute('height'), img.currentSrc]),
  );
  expect(image).toEqual(['300', '200', expect.stringContaining('/_thumbwell/')]);
}

const isPostgresRunning = async () =>
  isAlive(JSON.parse(await readFile(join(cwd, '.thumbwell/run/postgres.json'), 'utf8')).server);

test('in development, an edit starts no second instance', { timeout: INSTALL_MS }, async () => {
  const dev = await startNext([NEXT, 'dev', '-H', '127.0.0.1']);
  await expectTheCat(dev.url);
  for (const name of ['lib/thumbs.js', 'app/page.js']) {
    const code = await readFile(join(cwd, name), 'utf8');
    await writeFile(join(cwd, name), `${code.replace('A cat', 'The cat')}\nexport const edited = true;\n`);
  }
  await expect.poll(async () => (await send(dev.url, '/')).text, { interval: 500 }).toMatch('The cat');
  expect((await readdir(join(cwd, '.thumbwell/run'))).filter((name) => name.startsWith('instance'))).toHaveLength(1);
  await dev.stop();
  await expect.poll(isPostgresRunning).toBe(false);
});

test('a build leaves no Postgres running, and its page works; a standalone copy says what it needs', {
  timeout: INSTALL_MS,
}, async () => {
  const config = join(cwd, 'next.config.mjs');
  await writeFile(config, (await readFile(config, 'utf8')).replace('{ ', "{ output: 'standalone', "));
  const build = await thumbwell([NEXT, 'build'], ENV, { cwd, program: ['node'] });
  expect(build, build.stdout + build.stderr).toMatchObject({ code: 0 });
  await expect.poll(isPostgresRunning).toBe(false);

  const built = await startNext([NEXT, 'start', '-H', '127.0.0.1']);
  await expectTheCat(built.url);
  await built.stop();

  const standalone = join(await tempFolder(), 'app');
  await cp(join(cwd, '.next/standalone'), standalone, { recursive: true, verbatimSymlinks: true });
  await cp(join(cwd, 'public'), join(standalone, 'public'), { recursive: true });
  const alone = await startNext(['server.js'], standalone);
  expect((await send(alone.url, '/_thumbwell/healthz')).status).toBe(500);
  await expect.poll(() => alone.stdout + alone.stderr).toMatch('Set databaseUrl');
});
