import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFile, chmod, mkdir, writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import pg from 'pg';
import { serverAccount } from '../../dist/src/embedded/launch.js';
import { accepts } from '../../dist/src/embedded/memcached.js';
import { embeddedPostgres, embeddedPostgresUrl } from '../../dist/src/embedded/postgres.js';
import { freePort, identify, isAlive, until } from '../../dist/src/embedded/processes.js';
import { perTest, tempFolder } from './cleanup.ts';
import { findTool } from './tools.ts';

async function waitUntil(condition, what) {
  if (!(await until(condition, 60_000))) throw new Error(`Gave up waiting for ${what}`);
}

/** A program of ours on a loopback port, which a test may kill, freeze and start again. */
async function startDaemon(cleanup, tool, port, args, extraEnv = {}) {
  const { path, env } = findTool(tool);
  let child;
  const daemon = {
    port,
    async start() {
      child = spawn(path, args, { ...serverAccount(), env: { ...env, ...extraEnv }, cwd: '/', stdio: 'ignore' });
      await waitUntil(() => accepts(port), tool);
    },
    async kill() {
      if (child.exitCode !== null || child.signalCode !== null) return;
      child.kill('SIGKILL');
      await once(child, 'exit');
    },
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
  };
  cleanup.add(() => daemon.kill());
  await daemon.start();
  return daemon;
}

export async function startMemcached(cleanup = perTest, { args = [], env = {} } = {}) {
  const port = await freePort();
  const daemon = await startDaemon(
    cleanup,
    'memcached',
    port,
    ['-l', '127.0.0.1', '-p', `${port}`, '-U', '0', '-t', '2', ...args],
    env,
  );

  /** Speaks the text protocol, apart from the code under test. */
  async function command(text) {
    const socket = connect(port, '127.0.0.1').setEncoding('latin1');
    socket.write(`${text}\r\nquit\r\n`, 'latin1');
    return (await socket.toArray()).join('');
  }
  return {
    ...daemon,
    address: `127.0.0.1:${port}`,
    command,
    flush: () => command('flush_all'),
    get: async (key) => (await command(`get ${key}`)).match(/^VALUE .*\r\n([^\r]*)\r\n/)?.[1],
    set: (key, value) => command(`set ${key} 0 0 ${value.length}\r\n${value}`),
    stat: async (name) => Number((await command('stats')).match(`STAT ${name} (\\d+)`)[1]),
  };
}

export async function startMemcachedWithPassword(user, password) {
  const folder = await tempFolder();
  await writeFile(join(folder, 'memcached.conf'), `mech_list: plain\nsasldb_path: ${join(folder, 'sasldb')}\n`);
  const { path, env } = findTool('saslpasswd2');
  execFileSync(path, ['-p', '-c', '-a', 'memcached', '-f', join(folder, 'sasldb'), user], { input: password, env });
  await chmod(join(folder, 'sasldb'), 0o644);
  return startMemcached(perTest, { args: ['-S'], env: { SASL_CONF_PATH: folder } });
}

export async function startPostgres(cleanup = perTest, settings = []) {
  const dataDir = await tempFolder(cleanup);
  await mkdir(join(dataDir, 'run'));
  const program = embeddedPostgres(dataDir, 'test-password', false);
  const port = await freePort();
  let server;

  // Each backend is a session leader of its own, so no process group holds them all.
  const family = () => {
    const ps = findTool('ps');
    const table = execFileSync(ps.path, ['-A', '-o', 'pid=,ppid='], { encoding: 'utf8', env: ps.env })
      .trim()
      .split('\n');
    const children = table
      .map((line) => line.trim().split(/\s+/).map(Number))
      .filter(([, parent]) => parent === server.pid);
    return children.map(([pid]) => identify(pid));
  };
  const signalAll = (signal) => {
    if (!isAlive(server)) return [];
    process.kill(server.pid, 'SIGSTOP'); // so that it forks no more
    const processes = [...family(), server];
    for (const each of processes) if (isAlive(each)) process.kill(each.pid, signal);
    return processes;
  };

  const postgres = {
    port,
    url: embeddedPostgresUrl('test-password', port),
    data: join(dataDir, 'postgres', 'data'),
    async start() {
      server = await program.start(port);
      await waitUntil(() => program.isReady(port), 'Postgres');
    },
    stop: () => program.stop(server),
    async kill() {
      const processes = signalAll('SIGKILL');
      await waitUntil(async () => !processes.some(isAlive), 'Postgres to die');
    },
    freeze: () => signalAll('SIGSTOP'),
    thaw: () => signalAll('SIGCONT'),
    async configure(lines) {
      await postgres.stop();
      await appendFile(join(postgres.data, 'postgresql.conf'), `${lines.join('\n')}\n`);
      await postgres.start();
    },
  };
  cleanup.add(async () => {
    postgres.thaw();
    await postgres.stop();
  });
  await postgres.start();
  if (settings.length > 0) await postgres.configure(settings);
  return postgres;
}

export async function startPgBouncer(databaseUrl) {
  const [folder, port, url] = [await tempFolder(), await freePort(), new URL(databaseUrl)];
  await writeFile(join(folder, 'users'), `"${url.username}" "${url.password}"\n`);
  const settings = `[databases]\n* = host=127.0.0.1 port=${url.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}
unix_socket_dir =\npool_mode = transaction\ndefault_pool_size = 2\nauth_type = plain\nauth_file = ${join(folder, 'users')}\n`;
  await writeFile(join(folder, 'pgbouncer.ini'), settings);
  await startDaemon(perTest, 'pgbouncer', port, [join(folder, 'pgbouncer.ini')]);
  url.port = `${port}`;
  return url.href;
}

export async function query(databaseUrl, text, values?) {
  const client = new pg.Client(databaseUrl);
  await client.connect();
  return client
    .query(text, values)
    .then((result) => result.rows)
    .finally(() => client.end());
}

/** A local S3, and the AWS settings that point at it. */
export async function startS3(cleanup = perTest) {
  const { buildApp } = await import('fauxqs');
  const app = buildApp({ logger: false });
  await app.listen({ host: '127.0.0.1', port: 0 });
  cleanup.add(() => app.close());
  const endpoint = `http://127.0.0.1:${app.server.address().port}`;
  await fetch(`${endpoint}/pictures`, { method: 'PUT' });
  useS3At(endpoint);
  return { endpoint, bucket: 's3://pictures', objectUrl: (key) => `${endpoint}/pictures/${key}` };
}

export function useS3At(endpoint) {
  Object.assign(process.env, {
    AWS_ENDPOINT_URL: endpoint,
    AWS_ENDPOINT_URL_S3: endpoint,
    AWS_ACCESS_KEY_ID: 'test',
    AWS_SECRET_ACCESS_KEY: 'test',
    AWS_REGION: 'us-east-1',
    AWS_MAX_ATTEMPTS: '1',
    AWS_EC2_METADATA_DISABLED: 'true',
  });
}
