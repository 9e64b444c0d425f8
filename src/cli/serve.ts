import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import type { Config } from '../config.ts';
import { createDataFolder } from '../embedded/data-folder.ts';
import { keptSecret } from '../embedded/kept-secret.ts';
import { noteAsLastSite } from '../embedded/neighbours.ts';
import { noteServerSettings } from '../embedded/server-settings.ts';
import { hasCode, systemCode, ThumbwellError } from '../errors.ts';
import { createService, drain, isLoopback } from '../http/service.ts';
import { openEngine, type Role } from '../open-engine.ts';
import { drawDemoPictures } from '../render/demo-pictures.ts';
import { Monitor } from '../support/monitor.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { openQueue, type Queue } from '../upkeep/tasks/queue.ts';
import { startWorker } from '../upkeep/tasks/worker.ts';
import { startUpkeep } from '../upkeep/upkeep.ts';
import { shareOfLimits, throughPrimary, Workers, workerSlot } from './cluster.ts';
import { loggerFor, stopSignal } from './session.ts';
import { type Flags, loadConfig, loadConfigBesideServer, withSettings } from './settings.ts';
import { print } from './terminal.ts';

const DRAIN_MS = 20_000; // within the 30 s that Kubernetes allows
const REOPEN_QUEUE_MS = 2000;
const WORK_SETTINGS = ['revalidate', 'maxSize', 'unusedFor', 'gcSchedule'] as const;

interface ServeFlags extends Flags {
  gallery?: boolean;
}

/** Commands that run until they are stopped. */
export function addCommands(program: Command): void {
  const serveCommand = program
    .command('serve [source]')
    .description('serve thumbnails of a folder or s3://bucket/prefix')
    .option('--gallery', 'show the pictures at /, which makes them all public');
  withSettings(serveCommand, 'port', 'host', 'workers', 'unsigned', ...WORK_SETTINGS).action(serve);

  const workerCommand = program.command('worker [source]').description('do background tasks, without serving');
  withSettings(workerCommand, ...WORK_SETTINGS).action(async (source: string | undefined, flags: Flags) => {
    const config = await loadConfigBesideServer(flags, source);
    requireSource(config);
    await runUntilStopped(config, 'worker', async (engine) => {
      await startUpkeep(engine);
      await withQueue(engine, async (queue) => {
        await scheduleCollection(queue, config);
        startWorker(engine, queue);
      });
      await print(`Thumbwell is waiting for tasks (${describeTiers(engine)})`);
      return async () => {};
    });
  });
}

async function serve(source: string | undefined, flags: ServeFlags): Promise<void> {
  const config = await loadConfig(flags, source);
  const slot = workerSlot();
  if (config.secret.length === 0 && !config.unsigned && !isLoopback(config.host)) {
    const message = `With no secret, anyone who reaches ${config.host} could ask for any thumbnail. Set THUMBWELL_SECRET, or pass --unsigned.`;
    throw new ThumbwellError('bad_setting', message);
  }
  if (flags.gallery && !config.source) {
    config.source = join(config.dataDir, 'demo');
    await createDataFolder(config.dataDir);
    await drawDemoPictures(config.source);
  }
  requireSource(config);
  if (slot !== undefined) config.limits = shareOfLimits(config, slot);

  await runUntilStopped(config, slot === undefined ? 'server' : 'worker', async (engine) => {
    const tokenFile = config.adminToken || config.databaseUrl ? undefined : join(config.dataDir, 'admin-token');
    if (tokenFile) config.adminToken = await keptSecret(tokenFile);

    const isPrimary = slot === undefined && config.workers > 1;
    const { port, stop } = await (isPrimary ? startCluster(engine) : startServer(engine, flags));

    // Only now, so that a server that fails to start changes nothing for one that is running.
    await withQueue(engine, async (queue) => {
      if (slot === undefined && !(await scheduleCollection(queue, config))) await queue.unscheduleCollection();
      if (!isPrimary) startWorker(engine, queue);
    });
    if (slot !== undefined) return stop;
    await Promise.all([noteServerSettings(config), noteAsLastSite(config)]);
    await print(...greeting(engine, port, tokenFile));
    return stop;
  });
}

/** `start` gives what has to be done before the engine closes. */
async function runUntilStopped(
  config: Config,
  role: Role,
  start: (engine: Engine) => Promise<() => Promise<void>>,
): Promise<void> {
  const stopped = stopSignal();
  const monitor = new Monitor(loggerFor(config, true), workerSlot() === undefined ? undefined : throughPrimary);
  const engine = await openEngine(config, monitor, role);
  try {
    const stop = await start(engine);
    engine.log.info({ signal: await stopped }, 'Stopping');
    await stop();
  } finally {
    await engine.close();
  }
}

/** Images can be served without the task queue. So if it cannot be opened now, that is tried again in the background. */
async function withQueue(engine: Engine, use: (queue: Queue) => Promise<void>): Promise<void> {
  let queue: Queue | undefined;
  const attempt = async (): Promise<true> => {
    queue ??= await openQueue(engine);
    await use(queue);
    return true;
  };
  const keepTrying = async (): Promise<void> => {
    do await sleep(REOPEN_QUEUE_MS, undefined, { ref: false });
    while (!engine.isClosing && !(await engine.faults.survive('tasks', attempt())));
  };
  await attempt().catch((error: unknown) => {
    if (hasCode(error, 'bad_setting')) throw error;
    engine.faults.report('tasks', error);
    void keepTrying();
  });
}

interface Listening {
  port: number;
  stop(): Promise<void>;
}

async function startServer(engine: Engine, { gallery = false }: ServeFlags): Promise<Listening> {
  const { port, host } = engine.config;
  await startUpkeep(engine);
  const server = createService(engine, gallery).listen({ port, host, backlog: 4096 });
  await once(server, 'listening').catch((error: unknown) => {
    const reason =
      systemCode(error) === 'EADDRINUSE' ? 'it is in use; choose another with --port or PORT' : systemCode(error);
    throw new ThumbwellError('bad_setting', `Cannot listen on ${host}, port ${port}: ${reason}`);
  });
  return { port: (server.address() as AddressInfo).port, stop: () => drain(server, DRAIN_MS) };
}

async function startCluster(engine: Engine): Promise<Listening> {
  const workers = new Workers(engine.log);
  engine.onClose(() => workers.stop());
  return { port: await workers.start(engine.config.workers), stop: () => workers.stop() };
}

/** False if the settings ask for no collection. */
async function scheduleCollection(queue: Queue, { maxSize, unusedFor, gcSchedule }: Config): Promise<boolean> {
  if (maxSize === undefined && unusedFor === undefined) return false;
  await queue.scheduleCollection(gcSchedule, { maxSize, unusedFor });
  return true;
}

function requireSource({ source, origins }: Config): void {
  if (source || origins.length > 0) return;
  throw new ThumbwellError(
    'bad_setting',
    'Name the images: give a folder or s3://bucket/prefix, or set THUMBWELL_SOURCE',
  );
}

function greeting(engine: Engine, port: number, tokenFile: string | undefined): string[] {
  const { host, secret, unsigned, basePath } = engine.config;
  const address = `http://${host.includes(':') ? `[${host}]` : host}:${port}`;
  const audience = unsigned ? 'from anyone' : 'from this machine only';
  return [
    `Thumbwell is listening on ${address} (${describeTiers(engine)})`,
    ...(secret.length === 0 ? [`No THUMBWELL_SECRET is set, so unsigned URLs are accepted, ${audience}.`] : []),
    ...(tokenFile ? [`The admin token for ${basePath}/admin and ${basePath}/v1 is in ${tokenFile}`] : []),
  ];
}

function describeTiers({ config, servers }: Engine): string {
  const names = servers.memcachedServers.map(({ host, port }) => `${host}:${port}`).join(', ');
  const cache =
    names === ''
      ? 'in-process cache tier'
      : `${config.memcachedServers.length > 0 ? 'Memcached' : 'private memcached'} at ${names}`;
  return `${cache}; ${config.databaseUrl ? 'external' : 'embedded'} Postgres`;
}
