import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { delimiter, dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { perTest } from './cleanup.ts';
import { send } from './network.ts';
import { findTool } from './tools.ts';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const BIN = `${ROOT}dist/src/cli/bin.cjs`;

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
    THUMBWELL_DRAGONFLY_SECRET: options.dragonflySecret,
    THUMBWELL_LIMITS: Object.entries(options.limits ?? {})
      .map((pair) => pair.join('='))
      .join(),
  };
}

/** Starts the built command with none of this shell's settings. */
export function start(
  args,
  env = {},
  { cwd = ROOT, cleanup = perTest, program = [process.execPath, BIN], ...options } = {},
) {
  const memcached = findTool('memcached');
  const base = {
    PATH: dirname(memcached.path) + delimiter + process.env.PATH,
    LD_LIBRARY_PATH: memcached.env.LD_LIBRARY_PATH,
  };
  const child = spawn(program[0], [...program.slice(1), ...args], { cwd, env: { ...base, ...env }, ...options });
  const run = { child, stdout: '', stderr: '', ended: once(child, 'close').then(([code, signal]) => code ?? signal) };
  // Bounded, for the soak.
  child.stdout.setEncoding('utf8').on('data', (text) => (run.stdout = (run.stdout + text).slice(-5e6)));
  child.stderr.setEncoding('utf8').on('data', (text) => (run.stderr = (run.stderr + text).slice(-1e6)));
  run.stop = (signal = 'SIGTERM') => {
    child.kill(signal);
    child.kill('SIGCONT');
    return run.ended;
  };
  cleanup.add(() => run.stop());
  return run;
}

export async function thumbwell(args, env?, options?) {
  const run = start(args, env, options);
  const code = await run.ended;
  return {
    code,
    stdout: run.stdout,
    stderr: run.stderr,
    json: args.includes('--json') && run.stdout ? JSON.parse(run.stdout) : undefined,
  };
}

/** Resolves with the match once the command has printed it. */
export function printed(run, pattern) {
  return new Promise((resolve, reject) => {
    const look = () => pattern.test(run.stdout) && resolve(run.stdout.match(pattern));
    run.child.stdout.on('data', look);
    run.ended.then((code) => reject(new Error(`It ended with ${code}:\n${run.stdout}${run.stderr}`)));
    look();
  });
}

export async function startServer(env, args = [], options?) {
  const run = start(['serve', ...args], { PORT: '0', ...env }, options);
  const [, url] = await printed(run, /listening on (\S+)/);
  return Object.assign(run, {
    url,
    get: (path, request?) => send(url, path, request),
    renders: () => run.stderr.split('"msg":"Rendered"').length - 1,
  });
}
