import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { delimiter, dirname } from 'node:path';
import { PassThrough } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { main } from '../../dist/src/cli/main.js';
import { perTest } from './cleanup.ts';
import { send } from './network.ts';
import { findTool } from './tools.ts';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const BIN = `${ROOT}dist/src/cli/bin.cjs`;

/** The `program` for a command that must have a process of its own. */
export const SPAWNED = [process.execPath, BIN];

/** For the processes of tests, which end before V8's optimising compilers have paid for themselves. */
const SHORT_LIVED = ['--no-opt', '--liftoff-only', '--min-semi-space-size=16'];

/** The environment that puts the command in the same world as the library. */
export function environmentOf({ options }) {
  return {
    THUMBWELL_SOURCE: options.source,
    THUMBWELL_STORE: options.store,
    THUMBWELL_DATA_DIR: options.dataDir,
    DATABASE_URL: options.databaseUrl,
    MEMCACHED_SERVERS: options.memcachedServers,
    THUMBWELL_NAMESPACE: options.namespace,
    THUMBWELL_SECRET: options.secret,
    THUMBWELL_ADMIN_TOKEN: options.adminToken,
    THUMBWELL_ORIGINS: options.origins,
    THUMBWELL_PUBLIC_URL: options.publicUrl,
    THUMBWELL_DRAGONFLY_SECRET: options.dragonflySecret,
    THUMBWELL_LIMITS: Object.entries(options.limits ?? {})
      .map((pair) => pair.join('='))
      .join(),
  };
}

/** None of this shell's settings. */
function isolated(env) {
  const memcached = findTool('memcached');
  const base = {
    PATH: dirname(memcached.path) + delimiter + process.env.PATH,
    LD_LIBRARY_PATH: memcached.env.LD_LIBRARY_PATH,
    TMPDIR: process.env.TMPDIR,
  };
  const given = Object.entries({ ...base, ...env }).filter(([, value]) => value !== undefined);
  return Object.fromEntries(given.map(([name, value]) => [name, String(value)]));
}

function recordOutput(streams) {
  const run = { streams, stdout: '', stderr: '' };
  // Bounded, for the soak.
  streams.stdout.setEncoding('utf8').on('data', (text) => (run.stdout = (run.stdout + text).slice(-5e6)));
  streams.stderr.setEncoding('utf8').on('data', (text) => (run.stderr = (run.stderr + text).slice(-1e6)));
  return run;
}

/** Starts the built command, or another `program`, as a process. That costs a second, so use it where the process is the point. */
export function start(args, env = {}, { cwd = ROOT, cleanup = perTest, program = SPAWNED, ...options } = {}) {
  const flags = process.env.VITEST && program[0] === process.execPath ? SHORT_LIVED : [];
  const child = spawn(program[0], [...flags, ...program.slice(1), ...args], { cwd, env: isolated(env), ...options });
  const run = Object.assign(recordOutput(child), {
    child,
    ended: once(child, 'close').then(([code, signal]) => code ?? signal),
    stop(signal = 'SIGTERM') {
      child.kill(signal);
      child.kill('SIGCONT');
      return run.ended;
    },
  });
  cleanup.add(() => run.stop());
  return run;
}

let lastLoan = Promise.resolve();

/** Lends a command this process's environment, working folder and streams. There is one of each, so commands queue. */
function withProcess(env, cwd, { stdout, stderr }, work) {
  const loan = lastLoan.then(async () => {
    const [own, ownCwd] = [Object.getOwnPropertyDescriptors(process), process.cwd()];
    const lent = { env: isolated(env), stdout, stderr };
    process.chdir(cwd);
    for (const [name, value] of Object.entries(lent)) Object.defineProperty(process, name, { value });
    try {
      return await work();
    } finally {
      for (const name of Object.keys(lent)) Object.defineProperty(process, name, own[name]);
      process.chdir(ownCwd);
    }
  });
  lastLoan = loan.catch(() => {});
  return loan;
}

const newStreams = () => ({ stdout: new PassThrough(), stderr: new PassThrough() });

/** Runs a command to its end: in this process, unless `options.program` names one to spawn. */
export async function thumbwell(args, env = {}, options = {}) {
  const run = options.program ? start(args, env, options) : recordOutput(newStreams());
  const code = await (run.ended ?? withProcess(env, options.cwd ?? ROOT, run.streams, () => main(args)));
  return {
    code,
    stdout: run.stdout,
    stderr: run.stderr,
    json: args.includes('--json') && run.stdout ? JSON.parse(run.stdout) : undefined,
  };
}

/** What a command prints with `--json`, when it is run beside this site. */
export async function report(site, ...args) {
  const { json, stderr } = await thumbwell([...args, '--json'], environmentOf(site));
  if (json === undefined) throw new Error(`thumbwell ${args.join(' ')} printed nothing:\n${stderr}`);
  return json;
}

/** Resolves with the match once the command has printed it. */
export function printed(run, pattern) {
  return new Promise((resolve, reject) => {
    const look = () => pattern.test(run.stdout) && resolve(run.stdout.match(pattern));
    run.streams.stdout.on('data', look);
    run.ended.then((code) => reject(new Error(`It ended with ${code}:\n${run.stdout}${run.stderr}`)), reject);
    look();
  });
}

/** Starts `serve` or `worker` in this process. It has `env` only while it starts and stops. A `cwd` holds until the test ends. */
export async function startInProcess(args, env, { cwd = process.cwd(), cleanup = perTest } = {}) {
  const before = process.cwd();
  process.chdir(cwd);
  cleanup.add(() => process.chdir(before));
  const run = recordOutput(newStreams());
  const onSigterm = await withProcess(env, cwd, run.streams, async () => {
    const others = process.listeners('SIGTERM');
    run.ended = main(args);
    await printed(run, /Thumbwell is /);
    return process.listeners('SIGTERM').find((listener) => !others.includes(listener));
  });
  let stopped;
  run.stop = () =>
    (stopped ??= withProcess(env, cwd, run.streams, () => {
      onSigterm();
      return run.ended;
    }));
  cleanup.add(run.stop);
  return run;
}

async function onceListening(run) {
  const [, url] = await printed(run, /listening on (\S+)/);
  return Object.assign(run, {
    url,
    get: (path, request?) => send(url, path, request),
    renders: () => run.stderr.split('"msg":"Rendered"').length - 1,
  });
}

/** `thumbwell serve`, in this process. */
export async function startServer(env, args = [], options?) {
  return onceListening(await startInProcess(['serve', ...args], { PORT: '0', ...env }, options));
}

/** `thumbwell serve`, as a process that can be signalled, and that can have workers and embedded servers. */
export function spawnServer(env, args = [], options?) {
  return onceListening(start(['serve', ...args], { PORT: '0', ...env }, options));
}
