import { execFileSync } from 'node:child_process';
import { readFile, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import express from 'express';
import { perTest, tempFolder } from '../support/cleanup.ts';
import { ROOT } from '../support/command.ts';
import { serve } from '../support/network.ts';
import { startS3 } from '../support/servers.ts';

export const RELEASES = ['c2248fb', '9cff085', 'c13e0d1'];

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

/** Serves a fixture's `mounted` folder as an origin and a bucket. */
export async function mountsFor(fixture, cleanup = perTest) {
  const s3 = await startS3(cleanup);
  await s3.put('photo.jpg', readFile(join(fixture, 'mounted/bucket/photo.jpg')));
  return { web: await serve(express().use(express.static(join(fixture, 'mounted/web'))), cleanup), bucket: s3.bucket };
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

/** For a second site on the same index. Its jobs have `qualities`, and it declines a picture for lack of memory. */
export const OWN_SETTINGS = { quality: { jpeg: 70, webp: 70, avif: 65 }, limits: { renderBytes: '180MB' } };
