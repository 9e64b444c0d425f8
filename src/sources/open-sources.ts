import { stat } from 'node:fs/promises';
import type { Config } from '../config.ts';
import { quote, ThumbwellError } from '../errors.ts';
import { allMounts, type MountSettings } from '../job/mounts.ts';
import { parseOrigin } from '../job/origins.ts';
import { isUrl } from '../job/source.ts';
import { isFolder, openStorage } from '../storage/open-storage.ts';
import type { Web } from '../storage/web.ts';
import type { Faults } from '../support/faults.ts';
import { ignore } from '../support/time.ts';
import { Locations, type Mount } from './locations.ts';
import { dataFilesIn } from './own-files.ts';
import { Sources } from './sources.ts';

export async function openSources(config: Config, faults: Faults): Promise<Sources> {
  const { origins, limits } = config;
  const mounts = await Promise.all(allMounts(config).map((mount) => openMount(mount, config)));
  const web = origins.length > 0 ? await openWeb(origins, limits.storageMs) : undefined;
  return new Sources(new Locations(mounts, web, config), limits.sourceBytes, faults);
}

/** For whatever renders. A command that looks or removes must work while a volume is gone. */
export async function checkSourceFolders(config: Config): Promise<void> {
  for (const { prefix, location } of allMounts(config)) {
    if (!isFolder(location) || (await stat(location).catch(ignore))?.isDirectory()) continue;
    const subject = prefix === '' ? 'The source' : `mounts.${prefix.slice(0, -1)}:`;
    throw new ThumbwellError('bad_setting', `${subject} ${quote(location)} is not a folder`);
  }
}

async function openMount(
  { prefix, location, headers }: MountSettings,
  { origins, limits, dataDir }: Config,
): Promise<Mount> {
  if (!isUrl(location))
    return {
      prefix,
      storage: await openStorage(location, limits.storageMs),
      isDataFile: await dataFilesIn(location, dataDir),
    };
  // The operator has named this very server, so it may have a private address.
  const own = parseOrigin(`private:${location}`);
  return {
    prefix,
    baseUrl: own.origin + own.path,
    web: await openWeb([own, ...origins], limits.storageMs, { own, headers }),
  };
}

/** undici takes a while to load, and most sites have no use for it. */
async function openWeb(...args: ConstructorParameters<typeof Web>): Promise<Web> {
  return new (await import('../storage/web.ts')).Web(...args);
}
