// npm run soak -- [--seconds 600] [--seed 1] [--break]
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { freePort } from '../../dist/src/embedded/processes.js';
import { Cleanup, tempFolder } from '../support/cleanup.ts';
import { BIN, environmentOf, ROOT, SPAWNED, spawnServer, thumbwell } from '../support/command.ts';
import { query, startMemcached } from '../support/servers.ts';
import { part, runChaos, seeded } from './chaos.ts';
import { startDatabase } from './database.ts';
import { Nuisance } from './nuisance.ts';
import { isStable, Traffic } from './traffic.ts';

const READERS = 8;
const SETTLE_MS = 7000; // for leases to lapse and purges to hold

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '600' },
    seed: { type: 'string', default: '1' },
    break: { type: 'boolean' },
  },
});
const [seconds, seed] = [Number(values.seconds), Number(values.seed)];
if (!(seconds > 0 && seconds <= 86_400 && Number.isInteger(seed)))
  throw new Error('--seconds must be from 1 to 86400, and --seed a whole number');

/** Every process needs it, since any one of them would pass a purge on to Memcached. */
const SABOTAGE = values.break ? [`--import=${ROOT}test/soak/sabotage.js`] : [];

const cleanup = new Cleanup();
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanup.run().finally(() => process.exit(130)));
const violations = await soak().finally(() => cleanup.run());
console.log(
  violations.length === 0
    ? 'No violations.'
    : `${violations.length} violations, such as:\n${violations.slice(0, 10).join('\n')}`,
);
process.exit(violations.length === 0 ? 0 : 1);

async function soak() {
  const counts = {};
  const tally = (name) => (counts[name] = (counts[name] ?? 0) + 1);
  const fleet = await createFleet();
  const traffic = new Traffic(fleet, seeded(seed + 1), tally);
  await traffic.prepare();
  await Promise.all(fleet.nodes.map((node) => node.server.start()));
  const nuisance = new Nuisance(fleet, seeded(seed + 2), tally);
  await nuisance.prepare(cleanup, SABOTAGE);

  const memory = { node: [], site: [] };
  const ticker = setInterval(() => {
    traffic.notePurgesInForce();
    memory.node.push(...residentMegabytes(fleet.nodes[0].server.pid));
    memory.site.push(...residentMegabytes(nuisance.site.child.pid));
  }, 500);
  cleanup.add(() => clearInterval(ticker));

  const endAt = Date.now() + seconds * 1000;
  const readers = Array.from({ length: READERS }, () => traffic.read(endAt));
  const load = Promise.all([traffic.change(endAt), nuisance.run(endAt), ...readers]).then(() =>
    structuredClone(memory),
  );
  const [underLoad] = await Promise.all([
    load,
    runChaos([...fleet.nodes, ...fleet.caches, fleet.postgres, fleet.store], seeded(seed), endAt, tally),
  ]);
  await traffic.purgeOnceMore();
  await sleep(SETTLE_MS);
  counts['acknowledged entries checked at the end'] = await traffic.checkEverything();
  await nuisance.checkDrained();
  clearInterval(ticker);
  await Promise.all([nuisance.site.stop(), ...fleet.nodes.map((node) => node.server.stop())]);

  const found = [
    ...traffic.violations,
    ...nuisance.violations,
    ...fleet.crashes,
    ...(await verify(fleet, counts)),
    ...Object.entries(underLoad).flatMap(([name, samples]) => checkMemory(name, samples, counts)),
  ];
  for (const name of Object.keys(counts).sort()) console.log(`${String(counts[name]).padStart(9)}  ${name}`);
  return found;
}

async function createFleet() {
  const folder = await tempFolder(cleanup);
  const [postgres, ...caches] = [
    await startDatabase(cleanup),
    await startMemcached(cleanup),
    await startMemcached(cleanup),
  ];
  const options = {
    source: join(folder, 'images'),
    store: join(folder, 'store'),
    dataDir: join(folder, 'data'),
    databaseUrl: postgres.url,
    memcachedServers: caches.map(({ address }) => address).join(),
    secret: 'a-secret-for-the-soak',
    adminToken: 'a-token-for-the-soak',
    basePath: '/',
    limits: { storageMs: 2000 }, // shorter than most freezes
  };
  const flag = (state) => `${options.store}.${state}`;
  const disk = {
    freeze: () => writeFileSync(flag('frozen'), ''),
    thaw: () => rmSync(flag('frozen')),
    fill: () => writeFileSync(flag('full'), ''),
    makeRoom: () => rmSync(flag('full')),
  };
  const fleet = {
    options,
    postgres: part('Postgres', postgres, ['kill', 'freeze', 'failOver', 'forbidWrites']),
    store: part('the store', disk, ['freeze', 'fill']),
    epoch: postgres.epoch,
    caches: caches.map((cache) => part('Memcached', cache)),
    nodes: [],
    crashes: [],
  };
  // The first node is only ever frozen, so that its memory can be watched from start to end.
  for (const faults of [['freeze'], undefined, undefined]) fleet.nodes.push(await createNode(fleet, faults));
  return fleet;
}

async function createNode(fleet, faults) {
  const port = await freePort();
  const env = { ...environmentOf(fleet), PORT: `${port}`, THUMBWELL_REVALIDATE: '2', THUMBWELL_LOG_LEVEL: 'warn' };
  const program = [process.execPath, `--import=${ROOT}test/soak/store-faults.js`, ...SABOTAGE, BIN];
  let run;
  const server = {
    async start() {
      const started = await spawnServer(env, [], { cleanup, program });
      run = started;
      server.pid = started.child.pid;
      started.ended.then((code) => {
        if (code === 0 || code === 'SIGKILL') return;
        fleet.crashes.push(`A node ended with ${code}`);
        console.error(started.stderr.slice(-3000));
      });
    },
    stop: () => run.stop(),
    kill: () => run.stop('SIGKILL'),
    freeze: () => run.child.kill('SIGSTOP'),
    thaw: () => run.child.kill('SIGCONT'),
  };
  return { ...part('a node', server, faults), url: `http://127.0.0.1:${port}`, oldestAllowed: [], oldestListed: [] };
}

/**
 * A kill between a file and its row leaves an orphan, which `gc` clears. A failover can bring back the row of a file
 * that was purged, which `verify --repair` fixes. Nothing else may disagree.
 */
async function verify(fleet, counts) {
  const run = async (...args) =>
    (await thumbwell([...args, '--json'], environmentOf(fleet), { cleanup, program: SPAWNED })).json;
  counts['orphans cleared by gc'] = (await run('gc')).orphans;
  const rows = await query(fleet.options.databaseUrl, 'select uid, source, created_at from thumbwell.entries');
  const broughtBack = rows.filter(
    ({ uid, source, created_at }) =>
      source &&
      !isStable(source) &&
      created_at < fleet.epoch.healthySince &&
      !existsSync(join(fleet.options.store, uid)),
  );
  counts['rows that a failover brought back'] = broughtBack.length;

  const report = await run('verify', '--repair');
  counts['entries verified'] = report.entries;
  const found = Object.values(report.disagreements).reduce((sum, tally) => sum + tally.found, 0);
  return found === broughtBack.length && report.remaining === 0 ? [] : [`verify found ${JSON.stringify(report)}`];
}

/** There are two samples a second. */
function checkMemory(name, samples, counts) {
  if (seconds < 180 || samples.length === 0) return [];
  const mean = (minute) => Math.round(minute.reduce((sum, value) => sum + value) / minute.length);
  const [second, last] = [mean(samples.slice(120, 240)), mean(samples.slice(-120))];
  Object.assign(counts, {
    [`MB of the ${name} in the second minute`]: second,
    [`MB of the ${name} in the last minute`]: last,
  });
  return Math.abs(last - second) <= second * 0.2 ? [] : [`The ${name}'s memory went from ${second} MB to ${last} MB`];
}

/** None where there is no /proc, or if the process has died. */
function residentMegabytes(pid) {
  try {
    return [Number(readFileSync(`/proc/${pid}/status`, 'utf8').match(/VmRSS:\s+(\d+)/)[1]) * 1.024e-3];
  } catch {
    return [];
  }
}
