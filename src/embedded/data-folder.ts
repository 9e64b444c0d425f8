import { randomUUID } from 'node:crypto';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { systemCode } from '../errors.ts';
import { ignore } from '../support/time.ts';

// Each is named, because the data folder may be one that also holds the user's own files.
const OURS = [
  '.gitignore',
  'admin-token*',
  'demo',
  'files',
  'postgres*',
  'run',
  'server-settings.json*',
  'sites.json*',
];

/** The folder holds a password and thousands of files, so it tells git to ignore them. */
export async function createDataFolder(dataDir: string): Promise<void> {
  await mkdir(dataDir, { recursive: true });
  const lines = OURS.map((name) => `/${name}\n`).join('');
  await writeFile(join(dataDir, '.gitignore'), lines, { flag: 'wx' }).catch((error: unknown) => {
    if (systemCode(error) !== 'EEXIST') throw error;
  });
}

/** Undefined if there is no such note, or it is not ours to read. */
export function readNote<T>(path: string): Promise<T | undefined> {
  return readFile(path, 'utf8').then(JSON.parse).catch(ignore);
}

/** A reader sees the old note or the new one, never half of one. */
export async function writeNote(path: string, note: object): Promise<void> {
  const draft = `${path}.${randomUUID()}`;
  await writeFile(draft, JSON.stringify(note, null, 2), { mode: 0o600 });
  await rename(draft, path);
}
