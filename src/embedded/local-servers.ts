import { mkdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Config, MemcachedAddress } from '../config.ts';
import { explain, ThumbwellError } from '../errors.ts';
import type { Logger } from '../support/log.ts';
import { repeat } from '../support/time.ts';
import { keptSecret } from './kept-secret.ts';
import { privateMemcached } from './memcached.ts';
import { embeddedPostgres, embeddedPostgresUrl } from './postgres.ts';
import { type Program, SharedServer } from './shared-server.ts';

const WATCH_MS = 2000;

export interface Servers {
  databaseUrl: string;
  memcachedServers: MemcachedAddress[];
  close(): Promise<void>;
}

/** The servers that the settings name, and local stand-ins for those that they leave out. */
export async function startMissingServers(config: Config, log: Logger, handlesSignals: boolean): Promise<Servers> {
  const dataDir = resolve(config.dataDir);
  const joined: SharedServer[] = [];
  const share = async (program: Program): Promise<number> => {
    const server = new SharedServer(program, dataDir);
    const port = await server.join();
    joined.push(server);
    return port;
  };
  const stopWatching = repeat(
    WATCH_MS,
    () => Promise.all(joined.map((server) => server.reviveIfDead())),
    (error) => log.error({ reason: explain(error) }, 'An embedded server died, and could not be started again'),
  );
  const close = async (): Promise<void> => {
    await stopWatching();
    await Promise.all(joined.map((server) => server.leave()));
  };

  try {
    let { databaseUrl, memcachedServers } = config;
    const memcached = memcachedServers.length === 0 ? privateMemcached(dataDir, handlesSignals) : undefined;
    if (!databaseUrl || memcached) await mkdir(dataDir, { recursive: true });
    if (!databaseUrl) {
      const password = await keptSecret(join(dataDir, 'postgres-password'));
      databaseUrl = embeddedPostgresUrl(password, await share(embeddedPostgres(dataDir, password, handlesSignals)));
    }
    if (memcached) memcachedServers = [{ host: '127.0.0.1', port: await share(memcached) }];
    return { databaseUrl, memcachedServers, close };
  } catch (error) {
    await close();
    if (error instanceof ThumbwellError) throw error;
    throw new ThumbwellError('bad_setting', `Cannot start the embedded servers in the data folder ${dataDir}`, error);
  }
}
