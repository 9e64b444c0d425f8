import { realpath } from 'node:fs/promises';
import { join, relative, resolve, sep } from 'node:path';
import { comparable } from '../job/source.ts';
import { isInside } from '../storage/folder.ts';
import { isFolder } from '../storage/open-storage.ts';

/** What the data folder holds of ours, but for the demo's pictures. It may hold the user's own files beside them. */
const IN_DATA_FOLDER = /^(run\/|postgres(\/|-password)|admin-token|(server-settings|sites)\.json)/;

/** Returns a test for the keys of a source folder that are ours, because the data folder lies inside it. */
export async function dataFilesIn(location: string, dataDir: string): Promise<(key: string) => boolean> {
  if (!isFolder(location)) return () => false;
  const [root, data] = [await realOf(location), await realOf(dataDir)];
  if (!isInside(root, data + sep)) return () => false;
  const prefix = data === root ? '' : comparable(relative(root, data).replaceAll(sep, '/'));
  return (key) => comparable(key).startsWith(prefix) && IN_DATA_FOLDER.test(comparable(key).slice(prefix.length));
}

/** The data folder may not have been made yet. */
async function realOf(path: string): Promise<string> {
  const [full, parent] = [resolve(path), resolve(path, '..')];
  return realpath(full).catch(async () =>
    full === parent ? full : join(await realOf(parent), relative(parent, full)),
  );
}
