import { stat } from 'node:fs/promises';
import type { Config } from '../config.ts';
import { quote, ThumbwellError } from '../errors.ts';
import { isBucket, openStorage } from '../storage/open-storage.ts';
import { ignore } from '../support/time.ts';
import { Sources } from './sources.ts';

export async function openSources(
  config: Pick<Config, 'source' | 'origins' | 'dragonflyPaths' | 'limits'>,
): Promise<Sources> {
  const { source, origins, limits } = config;
  await checkSourceFolder(config);
  const location = source === undefined ? undefined : await openStorage(source, limits.storageMs);
  // undici takes a while to load, and most sites have no use for it.
  const web = origins.length > 0 ? new (await import('../storage/web.ts')).Web(origins, limits.storageMs) : undefined;
  return new Sources(location, web, config);
}

export async function checkSourceFolder({ source }: Pick<Config, 'source'>): Promise<void> {
  if (source === undefined || isBucket(source) || (await stat(source).catch(ignore))?.isDirectory()) return;
  throw new ThumbwellError('bad_setting', `The source ${quote(source)} is not a folder`);
}
