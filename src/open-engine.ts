import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Config } from './config.ts';
import { startMissingServers } from './embedded/local-servers.ts';
import { quote, ThumbwellError } from './errors.ts';
import { migrate } from './lookup/postgres/migrate.ts';
import { isBucket, openStorage } from './storage/open-storage.ts';
import { Sources } from './storage/sources.ts';
import type { Storage } from './storage/storage.ts';
import type { Logger } from './support/log.ts';
import { ignore } from './support/time.ts';
import { Engine } from './thumbnails/engine.ts';

/** Starts the servers that are missing, and brings the schema up to date. No timer runs until `startUpkeep`. */
export async function openEngine(config: Config, log: Logger, handlesSignals = false): Promise<Engine> {
  const { storageMs } = config.limits;
  const location = await openSource(config);
  const storage = await openStorage(config.store ?? join(config.dataDir, 'files'), storageMs);
  // undici takes a while to load, and most sites have no use for it.
  const web =
    config.origins.length > 0 ? new (await import('./storage/web.ts')).Web(config.origins, storageMs) : undefined;

  const servers = await startMissingServers(config, log, handlesSignals);
  try {
    const schema = await migrate(servers.databaseUrl, config.namespace);
    return new Engine({ config, log, servers, schema, storage, sources: new Sources(location, web, config) });
  } catch (error) {
    await servers.close();
    throw error;
  }
}

async function openSource({ source, limits }: Config): Promise<Storage | undefined> {
  if (source === undefined) return undefined;
  if (isBucket(source) || (await stat(source).catch(ignore))?.isDirectory())
    return openStorage(source, limits.storageMs);
  throw new ThumbwellError('bad_setting', `The source ${quote(source)} is not a folder`);
}
