// Gets a checkout ready: installs what is missing, then compiles. Plain JavaScript, since it runs before any install.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, statSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

// What the tests run against, by program and Debian package.
const TEST_TOOLS = {
  memcached: 'memcached',
  pgbouncer: 'pgbouncer',
  chromium: 'chromium',
  'convert-im6': 'imagemagick',
  saslpasswd2: 'sasl2-bin libsasl2-modules',
  openssl: 'openssl',
};

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

/** @type {(program: string, args: string[]) => boolean} */
const run = (program, args) =>
  spawnSync(program, args, { stdio: ['inherit', 2, 2], shell: process.platform === 'win32' }).status === 0;

/** @type {(message: string) => never} */
const fail = (message) => {
  console.error(message);
  process.exit(1);
};

/** @type {(program: string) => boolean} */
const isInstalled = (program) =>
  [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'].some((folder) => existsSync(join(folder, program)));

/** @returns {void} */
function installPackages() {
  const installedAt = statSync('node_modules/.package-lock.json', { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (installedAt >= statSync('package-lock.json').mtimeMs && existsSync('node_modules/typescript')) return;
  if (!run('npm', ['ci', '--include=dev', '--ignore-scripts', '--loglevel=error'])) fail('npm ci failed');
}

/** @returns {void} */
function installTestTools() {
  const missing = Object.entries(TEST_TOOLS).filter(([program]) => !isInstalled(program));
  if (missing.length === 0) return;
  const packages = missing.flatMap(([, names]) => names.split(' '));
  const install = `apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends ${packages.join(' ')}`;
  const isRoot = process.getuid?.() === 0;
  if (isInstalled('apt-get') && (isRoot ? run('sh', ['-c', install]) : run('sudo', ['sh', '-c', install]))) return;
  fail(
    `The tests need ${missing.map(([program]) => program).join(', ')} on PATH. On Debian: sudo apt-get install ${packages.join(' ')}`,
  );
}

if (!process.argv.includes('--build-only')) installPackages();
if (process.argv.includes('--test-tools')) installTestTools();
if (!run(process.execPath, ['node_modules/typescript/bin/tsc'])) fail('The build failed');
chmodSync('dist/src/cli/bin.cjs', 0o755);
