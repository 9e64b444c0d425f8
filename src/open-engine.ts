import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Config } from './config.ts';
import { type Servers, startMissingServers } from './embedded/local-servers.ts';
import { signIn } from './embedded/neighbours.ts';
import { hasCode, quote, ThumbwellError } from './errors.ts';
import { mayPass } from './lookup/postgres/diagnosis.ts';
import { migrate, type Schema } from './lookup/postgres/migrate.ts';
import { connectDeadline, Pool } from './lookup/postgres/pool.ts';
import { PostgresServer } from './lookup/postgres/server.ts';
import { isBucket, openStorage } from './storage/open-storage.ts';
import { Sources } from './storage/sources.ts';
import type { Storage } from './storage/storage.ts';
import type { Monitor } from './support/monitor.ts';
import { ignore } from './support/time.ts';
import { Engine } from './thumbnails/engine.ts';

/** The library in a site; `serve`; a process that only works for others; a command that does one thing and ends. */
export type Role = 'site' | 'server' | 'worker' | 'command';

/** Starts the servers that are missing, and brings the schema up to date. No timer runs until `startUpkeep`. */
export async function openEngine(config: Config, monitor: Monitor, role: Role): Promise<Engine> {
  const { storageMs } = config.limits;
  const location = await openSource(config);
  const storage = await openStorage(config.store ?? join(config.dataDir, 'files'), storageMs);
  // undici takes a while to load, and most sites have no use for it.
  const web =
    config.origins.length > 0 ? new (await import('./storage/web.ts')).Web(config.origins, storageMs) : undefined;

  const signOff = role === 'site' || role === 'server' ? await signIn(config, role === 'server', monitor.log) : ignore;
  let servers: Servers | undefined;
  try {
    servers = await startMissingServers(config, monitor, role !== 'site');
    const database = await openDatabase(new PostgresServer(servers.databaseUrl), config, monitor, role);
    const sources = new Sources(location, web, config);
    const engine = new Engine({ config, monitor, servers, ...database, storage, sources });
    engine.onClose(async () => signOff());
    return engine;
  } catch (error) {
    await Promise.all([signOff(), servers?.close()]);
    throw error;
  }
}

/** Only a command gives up when Postgres is down. The others start degraded, and migrate once it answers. */
async function openDatabase(
  server: PostgresServer,
  { namespace, limits }: Config,
  { faults, metrics }: Monitor,
  role: Role,
): Promise<{ pool: Pool; schema: Schema }> {
  const pool = new Pool({ server, deadlineMs: limits.databaseMs, faults, metrics });
  const prepare = (): Promise<Schema> => migrate(server, namespace, connectDeadline(limits.databaseMs));
  try {
    return { pool, schema: await prepare() };
  } catch (error) {
    if (role === 'command' || !hasCode(error, 'database_unavailable') || !mayPass(error.cause)) throw error;
    pool.startDown(error, prepare);
    return { pool, schema: { applied: [], isNew: false } };
  }
}

async function openSource({ source, limits }: Config): Promise<Storage | undefined> {
  if (source === undefined) return undefined;
  if (isBucket(source) || (await stat(source).catch(ignore))?.isDirectory())
    return openStorage(source, limits.storageMs);
  throw new ThumbwellError('bad_setting', `The source ${quote(source)} is not a folder`);
}
