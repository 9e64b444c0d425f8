import { cp, readdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect } from 'vitest';
import { perFile, tempFolder } from './cleanup.ts';
import { ROOT, thumbwell } from './command.ts';

export const INSTALL_MS = 500_000;
// Without what npm adds when it runs a script, as in a user's shell.
export const SHELL = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(npm_|NODE_ENV|VITEST|THUMBWELL)/.test(name)),
);

export async function run(cwd, ...program) {
  const result = await thumbwell([], SHELL, { cwd, program, cleanup: perFile });
  expect(result, result.stdout + result.stderr).toMatchObject({ code: 0 });
  return result.stdout.trim();
}

export async function pack() {
  // A repository of the files as they are now, committed or not.
  const checkout = await tempFolder(perFile);
  for (const file of (await run(ROOT, 'git', 'ls-files', '--cached', '--others', '--exclude-standard')).split('\n')) {
    await cp(ROOT + file, join(checkout, file));
  }
  const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  for (const args of [['init'], ['add', '.'], [...author, 'commit', '-m', 'test']]) await run(checkout, 'git', ...args);

  const folder = await tempFolder(perFile);
  // Packing builds afresh, so it is done in the copy: other tests are using this checkout's build.
  await symlink(`${ROOT}node_modules`, join(checkout, 'node_modules'));
  await run(checkout, 'npm', 'pack', '--pack-destination', folder);
  return { checkout, tarball: join(folder, (await readdir(folder))[0]) };
}

export async function projectWith(...packages) {
  const cwd = await tempFolder(perFile);
  await writeFile(join(cwd, 'package.json'), '{ "type": "module" }');
  await run(cwd, 'npm', 'install', '--prefer-offline', '--no-audit', ...packages);
  return cwd;
}
