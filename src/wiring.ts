// The only file that knows every part. It builds them from the bottom up, and hands each just what it needs.

import { join } from 'node:path';
import type { Config } from './config.ts';
import { DragonflyScheme } from './dragonfly/url-scheme.ts';
import { type Servers, startMissingServers } from './embedded/local-servers.ts';
import { signIn } from './embedded/neighbours.ts';
import { ThumbwellError } from './errors.ts';
import { adminPageEndpoint } from './http/admin/page.ts';
import { adminRoute, type Endpoints } from './http/admin-route.ts';
import { apiEndpoints } from './http/api.ts';
import { withCors } from './http/cors.ts';
import { firstOf, type Route } from './http/exchange.ts';
import { filesRoute } from './http/files-route.ts';
import { galleryRoute } from './http/gallery.ts';
import { healthRoute } from './http/health-route.ts';
import { InPlace } from './http/in-place.ts';
import { jobRoute } from './http/job-route.ts';
import type { OptimizeOptions } from './http/optimize-options.ts';
import { optimizeRoute } from './http/optimize-route.ts';
import { Problems } from './http/problem.ts';
import { relocated } from './http/relocated.ts';
import { guarded, notFoundRoute } from './http/routes.ts';
import { refuseStrangers } from './http/service.ts';
import { JobResolver } from './job/resolver.ts';
import { anyScheme, ownScheme, type UrlScheme } from './job/url-schemes.ts';
import { Urls } from './job/urls.ts';
import { batchedTiers } from './lookup/batched-tiers.ts';
import type { Cache } from './lookup/cache.ts';
import { IndexWriter } from './lookup/index-writer.ts';
import { Invalidations, localFollower } from './lookup/invalidations.ts';
import { MemcachedCache } from './lookup/memcached/memcached-cache.ts';
import { MemoryCache } from './lookup/memory-cache.ts';
import { EntryTable } from './lookup/postgres/entry-table.ts';
import { Figures } from './lookup/postgres/figures.ts';
import { Leases } from './lookup/postgres/leases.ts';
import type { Schema } from './lookup/postgres/migrate.ts';
import { MissingTable } from './lookup/postgres/missing-table.ts';
import { openPool } from './lookup/postgres/open-pool.ts';
import type { Pool } from './lookup/postgres/pool.ts';
import { Postgres } from './lookup/postgres/postgres.ts';
import { PurgedTable } from './lookup/postgres/purged-table.ts';
import { RetiredTable } from './lookup/postgres/retired-table.ts';
import { TwoTierIndex } from './lookup/two-tier-index.ts';
import { Usage } from './lookup/usage.ts';
import { type Backfill, backfillFrom } from './make/backfill.ts';
import { Background } from './make/background.ts';
import { Backlog } from './make/backlog.ts';
import { type BestUrls, bestUrlsFrom } from './make/best-urls.ts';
import { Failures } from './make/failures.ts';
import { FindOrMake } from './make/find-or-make.ts';
import { Flights } from './make/flights.ts';
import { Images } from './make/images.ts';
import { JobRenderer } from './make/job-renderer.ts';
import { Locator } from './make/locator.ts';
import { Masters } from './make/masters.ts';
import { Optimizer } from './make/optimizer.ts';
import { OtherNodes } from './make/other-nodes.ts';
import { RecordBatches } from './make/record-batches.ts';
import { Recorder } from './make/recorder.ts';
import { SourceBatches } from './make/source-batches.ts';
import { StoredUrls } from './make/stored-urls.ts';
import { Renderer } from './render/renderer.ts';
import { ForeignFiles } from './results/foreign-files.ts';
import { HotFiles } from './results/hot-files.ts';
import type { Result } from './results/result.ts';
import { ResultFiles } from './results/result-files.ts';
import { Sweeper } from './results/sweeper.ts';
import { type RewriterFor, rewritersFrom } from './rewrite/rewriter.ts';
import { LocalContents } from './sources/local-contents.ts';
import { openSources } from './sources/open-sources.ts';
import type { Sources } from './sources/sources.ts';
import { Uploads } from './sources/uploads.ts';
import { openStorage } from './storage/open-storage.ts';
import type { Storage } from './storage/storage.ts';
import { batched } from './support/batch.ts';
import type { Monitor } from './support/monitor.ts';
import { Shutdown } from './support/shutdown.ts';
import { keepToBudget } from './upkeep/budget.ts';
import { Collector } from './upkeep/collect.ts';
import { Deletions } from './upkeep/deletions.ts';
import { Inspector } from './upkeep/inspect.ts';
import { Purger } from './upkeep/purge.ts';
import { QueryChecks } from './upkeep/query-checks.ts';
import { Revalidator } from './upkeep/revalidator.ts';
import { Status } from './upkeep/status.ts';
import { Superseder } from './upkeep/superseder.ts';
import type { Queue } from './upkeep/tasks/queue.ts';
import { TaskTable } from './upkeep/tasks/task-table.ts';
import { Worker } from './upkeep/tasks/worker.ts';
import { startTimers } from './upkeep/timers.ts';
import { Verifier } from './upkeep/verify.ts';

const RECHECK_MS = { folder: 10_000, bucket: 600_000 };
const LAST_FLUSH_ROWS = 20_000;

/** The library in a site; `serve`; a process that only works for others; a command that does one thing and ends. */
export type Role = 'site' | 'server' | 'worker' | 'command';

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
  urls: Urls;
  schemes: Required<UrlScheme>;
}

interface Lookup {
  cache: Cache;
  entries: EntryTable;
  figures: Figures;
  retired: RetiredTable;
  purged: PurgedTable;
  missing: MissingTable;
  tasks: TaskTable;
  leases: Leases;
  invalidations: Invalidations;
  usage: Usage;
  index: TwoTierIndex;
  writer: IndexWriter;
}

interface Results {
  files: ResultFiles;
  hotFiles: HotFiles;
  sweeper: Sweeper;
  foreignFiles: ForeignFiles;
}

interface Make {
  renderer: Renderer;
  failures: Failures;
  backfill: Backfill;
  locator: Locator;
  flights: Flights<Result>;
  recorder: Recorder;
  findOrMake: FindOrMake;
  background: Background;
  backlog: Backlog;
  optimizer: Optimizer;
  storedUrls: StoredUrls;
  bestUrls: BestUrls;
  images: Images;
}

interface Upkeep {
  purger: Purger;
  collector: Collector;
  inspector: Inspector;
  revalidator: Revalidator;
  queryChecks: QueryChecks;
  status: Status;
  newVerifier(repair: boolean): Verifier;
  /** Until this is called nothing is written to Memcached, which suits a command that only looks. */
  startUpkeep(): Promise<void>;
  keepToBudget(): void;
  openQueue(): Promise<Queue>;
  startWorker(queue: Queue): Worker;
}

interface Http {
  routes: Route;
  notFound: Route;
  endpoints: Endpoints;
  problems: Problems;
  uploads: Uploads;
  rewriterFor: RewriterFor;
  inPlaceFor(options: OptimizeOptions): InPlace;
  /** For `serve`. */
  serviceRoute(extras: { gallery?: boolean; optimize?: OptimizeOptions }): Route;
}

/** For the library's face and for commands, which each pick what they use. */
export interface Parts extends World, Jobs, Lookup, Results, Make, Upkeep, Http {
  close(): Promise<void>;
}

/** Starts the servers that are missing, and brings the schema up to date. No timer runs until `startUpkeep`. */
export async function wire(config: Config, monitor: Monitor, role: Role): Promise<Parts> {
  const world = await openWorld(config, monitor, role);
  const [jobs, lookup] = [wireJobs(config), wireLookup(world)];
  const results = wireResults(world, jobs, lookup);
  const make = wireMake(world, jobs, lookup, results);
  const upkeep = wireUpkeep(world, jobs, lookup, results, make);
  const http = wireHttp(world, jobs, lookup, results, make, upkeep);

  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => (closing ??= closeAll(world, lookup, results));
  return { ...world, ...jobs, ...lookup, ...results, ...make, ...upkeep, ...http, close };
}

async function openWorld(config: Config, monitor: Monitor, role: Role): Promise<World> {
  const shutdown = new Shutdown();
  const sources = await openSources(config);
  const store = await openStorage(config.store ?? join(config.dataDir, 'files'), config.limits.storageMs);
  if (role === 'site' || role === 'server') shutdown.add(await signIn(config, role === 'server', monitor.log));

  let servers: Servers | undefined;
  try {
    servers = await startMissingServers(config, monitor, role !== 'site');
    const { pool, schema } = await openPool(servers.databaseUrl, config, monitor, { mayStartDown: role !== 'command' });
    return { config, monitor, shutdown, servers, pool, schema, sources, store };
  } catch (error) {
    await Promise.all([shutdown.run(monitor.faults), servers?.close()]);
    throw error;
  }
}

async function closeAll(
  { shutdown, monitor, pool, sources, servers }: World,
  { leases, usage, cache }: Lookup,
  { files }: Results,
): Promise<void> {
  await shutdown.run(monitor.faults);
  await leases.releaseAll();
  await monitor.faults.survive('usage', usage.flush(LAST_FLUSH_ROWS));
  monitor.faults.close();
  cache.close();
  files.close();
  await Promise.all([pool.close(), sources.places.close()]);
  await servers.close();
}

function wireJobs(config: Config): Jobs {
  const resolver = new JobResolver(config);
  const urls = new Urls(config, resolver);
  const { dragonflySecret } = config;
  const others = dragonflySecret ? [new DragonflyScheme({ ...config, dragonflySecret }, resolver)] : [];
  return { resolver, urls, schemes: anyScheme([ownScheme(urls, resolver), ...others]) };
}

function wireLookup({ config, monitor, servers: { memcachedServers }, pool }: World): Lookup {
  const { faults, metrics, log } = monitor;
  const { namespace, limits } = config;
  const cache: Cache =
    memcachedServers.length > 0
      ? new MemcachedCache(memcachedServers, namespace, { deadlineMs: limits.memcachedMs, faults, metrics, log })
      : new MemoryCache();

  const db = new Postgres(pool, namespace);
  const [entries, retired] = [new EntryTable(db), new RetiredTable(db)];
  const [purged, missing, tasks] = [new PurgedTable(db), new MissingTable(db), new TaskTable(db)];
  const leases = new Leases(db, faults);
  const invalidations = new Invalidations(db, faults);
  invalidations.follow(...cache.followers);

  const usage = new Usage(entries, config.unusedFor);
  const index = new TwoTierIndex(batchedTiers({ cache, entries, usage, metrics }));
  const writer = new IndexWriter({ cache, entries, retired, invalidations });
  return {
    cache,
    entries,
    figures: new Figures(db),
    retired,
    purged,
    missing,
    tasks,
    leases,
    invalidations,
    usage,
    index,
    writer,
  };
}

function wireResults(
  { config, monitor, sources, store }: World,
  { resolver: { privacy } }: Jobs,
  { index, entries, retired, purged, leases, invalidations }: Lookup,
): Results {
  const files = new ResultFiles(store, config.namespace, monitor);
  const hotFiles = new HotFiles({
    files,
    maxBytes: config.limits.memoryBytes,
    recheckMs: store.disk ? RECHECK_MS.folder : RECHECK_MS.bucket,
  });
  const sweeper = new Sweeper({ leases, retired, files });
  const foreignFiles = new ForeignFiles({ index, entries, purged, sources, store, privacy });
  invalidations.follow(localFollower(hotFiles), localFollower(foreignFiles));
  return { files, hotFiles, sweeper, foreignFiles };
}

function wireMake(
  { config, monitor, shutdown, sources }: World,
  { resolver, urls }: Jobs,
  { index, writer, entries, retired, leases, usage }: Lookup,
  { files, hotFiles, sweeper }: Results,
): Make {
  const { namespace, limits } = config;
  const [{ faults }, { renders }, { places }, { privacy }] = [monitor, limits, sources, resolver];
  const [renderer, failures, locator] = [new Renderer(config), new Failures(), new Locator(index)];
  const flights = new Flights<Result>({ limits, renderer, places, stalls: sources.stalls });
  shutdown.add(() => flights.drain());
  monitor.metrics.gauge('render_queue', 'Renders, by state: running or waiting.', 'state', 'sum', () => ({
    running: renderer.running,
    waiting: Math.max(0, flights.size - renderer.running),
  }));

  const jobRenderer = new JobRenderer({ sources, renderer, failures, monitor, privacy, namespace, limits });
  const backfill = backfillFrom({ jobRenderer, writer });
  const masters = new Masters({ sources, files, renderer, writer, usage, faults, periodSeconds: config.revalidate });
  const readEntries = batched(process.nextTick, (signatures: string[]) => entries.read(signatures));
  const batches = new SourceBatches({
    leases,
    readEntries,
    files,
    places,
    jobRenderer,
    masters,
    flights,
    faults,
    renders,
  });
  const records = new RecordBatches({ writer, flights, faults });
  const otherNodes = new OtherNodes({ leases, entries, files, faults });
  const recorder = new Recorder({ files, records, writer, sweeper, otherNodes, monitor, limits });
  const findOrMake = new FindOrMake({ locator, hotFiles, failures, flights, batches, otherNodes, recorder, faults });

  const background = new Background({ findOrMake, flights, renders });
  const backlog = new Backlog({ background, faults, shutdown });
  const optimizer = new Optimizer({
    places,
    privacy,
    contents: new LocalContents(sources),
    locator,
    hotFiles,
    backlog,
    limits,
  });
  const storedUrls = new StoredUrls({ index, entries, retired, usage, hotFiles, files, findOrMake, privacy });
  const bestUrls = bestUrlsFrom({ resolver, urls, locator });
  // A backlog of their own, since a placeholder takes a hundredth of the time of an AVIF.
  const placeholders = new Backlog({ background, faults, shutdown });
  const images = new Images({ resolver, urls, locator, backlog: placeholders, maxSide: limits.resultSide });
  return {
    renderer,
    failures,
    backfill,
    locator,
    flights,
    recorder,
    findOrMake,
    background,
    backlog,
    optimizer,
    storedUrls,
    bestUrls,
    images,
  };
}

function wireUpkeep(
  { config, monitor, shutdown, pool, sources }: World,
  { resolver, schemes }: Jobs,
  { cache, entries, figures, retired, purged, missing, tasks, leases, invalidations, usage, writer }: Lookup,
  { files, sweeper, foreignFiles }: Results,
  { failures, backfill, locator, recorder, background, backlog }: Make,
): Upkeep {
  const { faults, metrics } = monitor;
  const { namespace, limits, publicUrl, maxSize } = config;
  const purger = new Purger({ leases, purged, entries, retired, invalidations, writer, sweeper, failures });
  const collector = new Collector({ entries, figures, retired, leases, usage, writer, files, sweeper, config });
  const inspector = new Inspector({ cache, entries, invalidations, files, foreignFiles, resolver, schemes, publicUrl });
  const deletions = new Deletions({ missing, sources, purger, monitor, periodSeconds: config.revalidate });
  const superseder = new Superseder({ entries, retired, writer, background, monitor, shutdown, config });
  const revalidator = new Revalidator({
    locator,
    sources,
    superseder,
    backlog,
    backfill,
    deletions,
    monitor,
    shutdown,
    config,
  });
  const status = new Status({ cache, pool, files, figures, retired, faults, closing: shutdown.signal, maxSize });
  metrics.gauge('tier_up', 'Whether each tier is in use.', 'tier', 'min', () =>
    Object.fromEntries(Object.entries(status.readiness().tiers).map(([name, state]) => [name, Number(state === 'up')])),
  );

  return {
    purger,
    collector,
    inspector,
    revalidator,
    queryChecks: new QueryChecks({ sources, superseder, faults }),
    status,
    newVerifier: (repair: boolean): Verifier =>
      new Verifier(
        { servers: cache.servers, entries, retired, invalidations, files, foreignFiles, sweeper, background },
        repair,
      ),
    startUpkeep(): Promise<void> {
      revalidator.start();
      return startTimers({ invalidations, usage, leases, retired, purged, sweeper, faults, shutdown });
    },
    keepToBudget: (): void => keepToBudget(config, { collector, recorder, monitor, shutdown }),
    // pg-boss takes a while to load, and the library has no use for it.
    openQueue: async (): Promise<Queue> =>
      (await import('./upkeep/tasks/queue.ts')).openQueue({ pool, tasks, faults, shutdown, namespace }),
    startWorker(queue: Queue): Worker {
      const worker = new Worker({ locator, background, collector, monitor, renders: limits.renders }, queue);
      shutdown.add(() => worker.stop());
      return worker;
    },
  };
}

function wireHttp(
  { config, monitor, sources }: World,
  { resolver, urls, schemes }: Jobs,
  { cache, index, writer, tasks }: Lookup,
  { foreignFiles }: Results,
  { renderer, locator, findOrMake, optimizer, storedUrls, bestUrls, images }: Make,
  { purger, inspector, queryChecks, status }: Upkeep,
): Http {
  const { faults, metrics } = monitor;
  const { basePath, adminToken, limits } = config;
  const problems = new Problems(monitor, schemes.withoutToken);
  const uploads = new Uploads({ renderer, sources, maxBytes: limits.sourceBytes });
  const inPlaces: InPlace[] = [];
  const rewriterFor = rewritersFrom({
    resolver,
    urls,
    schemes,
    locator,
    queryChecks,
    faults,
    limits,
    isOptimized: (path) => inPlaces.some((inPlace) => inPlace.covers(path)),
    hasSource: sources.places.isConfigured,
  });

  const endpoints = {
    ...apiEndpoints({ index, writer, urls, bestUrls, images, uploads, purger, status, monitor, limits }),
    ...adminPageEndpoint({ inspector, urls, cacheTier: cache.tier, status, tasks, monitor }),
  };
  const { privacy } = resolver;
  const pictures = firstOf(
    filesRoute({ urls, storedUrls, foreignFiles, problems, metrics }),
    jobRoute({ schemes, urls, findOrMake, foreignFiles, sources, queryChecks, privacy, problems, monitor }),
  );
  const notFound = notFoundRoute(basePath, problems);
  const routes = firstOf(
    withCors(pictures, config.cors),
    healthRoute(basePath, status),
    ...(adminToken ? [adminRoute(endpoints, { basePath, adminToken }, problems)] : []),
  );
  const inPlaceFor = (options: OptimizeOptions): InPlace => {
    if (!sources.places.isConfigured) throw new ThumbwellError('bad_setting', 'optimize() needs the source option');
    const inPlace = new InPlace({ optimizer, monitor }, options);
    inPlaces.push(inPlace);
    return inPlace;
  };
  return {
    problems,
    inPlaceFor,
    uploads,
    rewriterFor,
    endpoints,
    notFound,
    routes: relocated(guarded(routes, problems, faults), urls),
    serviceRoute({ gallery, optimize }): Route {
      const extra = gallery ? [galleryRoute({ sources, images, resolver, locator, faults })] : [];
      const usual = firstOf(refuseStrangers(config, problems), relocated(routes, urls), ...extra);
      const all = optimize
        ? optimizeRoute({ inPlace: inPlaceFor(optimize), sources, urls, privacy, problems, cors: config.cors }, usual)
        : usual;
      return firstOf(guarded(all, problems, faults), notFound);
    },
  };
}
