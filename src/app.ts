// The only file that knows every folder. Each builds itself, from those that come before it.

import { type Config, storeOf } from './config.ts';
import type { Schema } from './db/migrate.ts';
import { openPool } from './db/open-pool.ts';
import type { Pool } from './db/pool.ts';
import { type Servers, startMissingServers } from './embedded/local-servers.ts';
import { registerInstance } from './embedded/neighbours.ts';
import { createHttp, type Http } from './http/http.ts';
import type { Privacy } from './job/privacy.ts';
import { JobResolver } from './job/resolver.ts';
import { anyScheme, ownScheme, type UrlScheme } from './job/url-schemes.ts';
import { Urls } from './job/urls.ts';
import { createLinks, type Links } from './links/links.ts';
import { createLookup, type Lookup } from './lookup/lookup.ts';
import { createMaker, type Maker } from './make/maker.ts';
import { createOptimizer, type Optimizer } from './optimize/optimizer.ts';
import { createResults, type Results } from './results/results.ts';
import { type RewriterFor, rewritersFrom } from './rewrite/rewriter.ts';
import { DragonflyScheme } from './schemes/dragonfly/url-scheme.ts';
import { checkSourceFolders, openSources } from './sources/open-sources.ts';
import type { Sources } from './sources/sources.ts';
import { openStorage } from './storage/open-storage.ts';
import { skipWhileDown } from './storage/skip-while-down.ts';
import type { Storage } from './storage/storage.ts';
import type { Monitor } from './support/monitor.ts';
import { Shutdown } from './support/shutdown.ts';
import { createUpkeep, type Upkeep } from './upkeep.ts';

/** The library in a site; `serve`; a process that only works for others; a command that does one thing and ends; one that must find a site's tables, and so creates none. */
export type Role = 'site' | 'server' | 'worker' | 'command' | 'visitor';

/** What the outside world provides. */
interface World {
  config: Config;
  monitor: Monitor;
  shutdown: Shutdown;
  servers: Servers;
  pool: Pool;
  schema: Schema;
  sources: Sources;
  store: Storage;
}

interface Jobs {
  resolver: JobResolver;
  privacy: Privacy;
  urls: Urls;
  schemes: Required<UrlScheme>;
}

/** For the library's public API and for commands. */
export interface Parts extends World, Jobs {
  lookup: Lookup;
  results: Results;
  maker: Maker;
  upkeep: Upkeep;
  links: Links;
  http: Http;
  optimizer: Optimizer;
  rewriterFor: RewriterFor;
  close(): Promise<void>;
}

/** Starts the servers that are missing, and brings the schema up to date. No timer runs until `upkeep.start`. */
export async function wire(config: Config, monitor: Monitor, role: Role): Promise<Parts> {
  const base = { ...(await openWorld(config, monitor, role)), ...wireJobs(config, role) };
  const lookup = createLookup(base);
  const results = createResults({ ...base, lookup });
  const maker = createMaker({ ...base, lookup, results });
  const upkeep = createUpkeep({ ...base, lookup, results, maker });
  const links = createLinks({ ...base, maker, upkeep });
  const http = createHttp({ ...base, lookup, results, maker, upkeep, links });
  const optimizer = createOptimizer({ ...base, ...results, ...maker, ...upkeep, problems: http.problems });
  const rewriterFor = rewritersFrom({
    ...base,
    freshness: upkeep.freshness,
    faults: monitor.faults,
    served: monitor.metrics.served,
    limits: config.limits,
    isOptimized: optimizer.covers,
    hasSource: base.sources.places.isConfigured,
  });

  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => (closing ??= closeAll(base, lookup, results));
  return { ...base, lookup, results, maker, upkeep, links, http, optimizer, rewriterFor, close };
}

async function openWorld(config: Config, monitor: Monitor, role: Role): Promise<World> {
  const shutdown = new Shutdown();
  if (role !== 'command' && role !== 'visitor') await checkSourceFolders(config);
  const sources = await openSources(config, monitor.faults);
  const store = skipWhileDown(await openStorage(storeOf(config), config.limits.storageMs), monitor.faults);
  if (role === 'site' || role === 'server')
    shutdown.add(await registerInstance(config, role === 'server', monitor.log));

  let servers: Servers | undefined;
  try {
    servers = await startMissingServers(config, monitor, role !== 'site');
    const { pool, schema } = await openPool(servers.databaseUrl, config, monitor, {
      mayStartDown: role !== 'command' && role !== 'visitor',
      mayCreate: role !== 'visitor',
    });
    return { config, monitor, shutdown, servers, pool, schema, sources, store };
  } catch (error) {
    await Promise.all([shutdown.run(monitor.faults), servers?.close()]);
    throw error;
  }
}

async function closeAll(
  { shutdown, monitor, pool, sources, servers }: World,
  lookup: Lookup,
  { files }: Results,
): Promise<void> {
  await shutdown.run(monitor.faults);
  await lookup.signOff();
  monitor.faults.close();
  lookup.cache.close();
  files.close();
  await Promise.all([pool.close(), sources.places.close()]);
  await servers.close();
}

function wireJobs(config: Config, role: Role): Jobs {
  const resolver = new JobResolver(config);
  // `serve` has a rule of its own for this: it takes only local requests.
  const isClosed = role === 'site' && config.secret.length === 0 && !config.unsigned;
  const urls = new Urls({ ...config, isClosed }, resolver);
  const { dragonflySecret } = config;
  const others = dragonflySecret ? [new DragonflyScheme({ ...config, dragonflySecret }, resolver)] : [];
  return { resolver, privacy: resolver.privacy, urls, schemes: anyScheme([ownScheme(urls, resolver), ...others]) };
}
