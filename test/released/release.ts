import { execFileSync } from 'node:child_process';
import { symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { ROOT } from '../support/command.ts';

/** Builds a released commit from git's history, and gives its `dist/src`. */
export async function buildRelease(commit, cleanup = perTest) {
  const cwd = await tempFolder(cleanup);
  const input = execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: 2 ** 26 });
  execFileSync('tar', ['-x'], { cwd, input });
  await symlink(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--noCheck'], { cwd });
  return join(cwd, 'dist/src');
}

export function isInHistory(commit) {
  try {
    execFileSync('git', ['cat-file', '-e', commit], { cwd: ROOT, stdio: 'ignore' });
    return true;
  } catch {
    return false;
  }
}

/** The settings that every fixture is written and read with. */
export const SETTINGS = {
  secret: 'example-secret',
  dragonflySecret: 'example-secret',
  namespace: 'released',
  basePath: '/',
  grace: '36500d',
  presets: { card: { w: 30, h: 30, fit: 'cover', public: true }, inverted: { w: 20, process: ['invert'] } },
  processors: { invert: { version: 1, apply: (image) => image.negate() } },
};
