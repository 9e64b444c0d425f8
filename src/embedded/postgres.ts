import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { chown, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { ignore } from '../support/time.ts';
import { lastLines, launch, serverAccount } from './launch.ts';
import { postgresHome, postgresPrograms } from './postgres-files.ts';
import { identify, isAlive, stop } from './processes.ts';
import type { Program } from './shared-server.ts';

const USER = 'thumbwell';

export function embeddedPostgresUrl(password: string, port: number): string {
  return `postgres://${USER}:${password}@127.0.0.1:${port}/postgres?sslmode=disable`;
}

/** A real Postgres from npm, on loopback. We start it ourselves: the package's wrapper installs exit hooks. */
export function embeddedPostgres(dataDir: string, password: string, isDetached: boolean): Program {
  const logFile = join(dataDir, 'run', 'postgres.log');
  const pidFile = join(dataDir, 'postgres', 'data', 'postmaster.pid');
  const readPidFile = async (): Promise<{ pid: number; port: number; status?: string }> => {
    const lines = (await readFile(pidFile, 'utf8').catch(() => '')).split('\n');
    return { pid: Number(lines[0]), port: Number(lines[3]), status: lines[7]?.trim() };
  };

  return {
    name: 'Postgres',

    async start(port, previous) {
      const home = await postgresHome(dataDir);
      const programs = await postgresPrograms(home);
      const data = join(home, 'data');
      if (!existsSync(data)) await createCluster(programs, data, password);

      // Postgres takes a zombie, or a new process with the old number, for a running server, and would refuse to start.
      const { pid } = await readPidFile();
      if (pid > 0 && (pid === previous?.pid || !isAlive(identify(pid)))) await rm(pidFile, { force: true });

      const settings = [
        'listen_addresses=127.0.0.1',
        `port=${port}`,
        'unix_socket_directories=',
        'log_checkpoints=off',
      ];
      return launch(
        join(programs, 'postgres'),
        ['-D', data, ...settings.flatMap((setting) => ['-c', setting])],
        logFile,
        isDetached,
      );
    },

    async isReady(port) {
      const written = await readPidFile();
      return written.port === port && written.status === 'ready' && isAlive(identify(written.pid));
    },

    logTail: () => lastLines(logFile),
    stop: (server) => stop(server, 'SIGINT'), // Postgres's "fast" shutdown
  };
}

/** Built under another name, so that a start that is cut short leaves no half-made cluster. */
async function createCluster(programs: string, data: string, password: string): Promise<void> {
  const account = serverAccount();
  const [draft, passwordFile] = [`${data}.${process.pid}`, `${data}.password`];
  await rm(draft, { recursive: true, force: true });
  await writeFile(passwordFile, password, { mode: 0o600 });
  try {
    if (account) await chown(passwordFile, account.uid, account.gid);
    const args = [
      '-D',
      draft,
      '-U',
      USER,
      `--pwfile=${passwordFile}`,
      '--auth=scram-sha-256',
      '-E',
      'UTF8',
      '--locale=C',
    ];
    await promisify(execFile)(join(programs, 'initdb'), args, { ...account, cwd: '/' });
    await rename(draft, data);
  } finally {
    await rm(passwordFile).catch(ignore);
  }
}
