import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { delimiter, join } from 'node:path';
import { lastLines, launch } from './launch.ts';
import { stop } from './processes.ts';
import type { Program } from './shared-server.ts';

const MEGABYTES = 64;

/** Undefined if there is no `memcached` on PATH. */
export function privateMemcached(dataDir: string, isDetached: boolean): Program | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter).filter(Boolean);
  const program = folders.map((folder) => join(folder, 'memcached')).find(existsSync);
  return program === undefined ? undefined : memcachedProgram(program, dataDir, isDetached);
}

export function memcachedProgram(program: string, dataDir: string, isDetached: boolean): Program {
  const logFile = join(dataDir, 'run', 'memcached.log');
  return {
    name: 'Memcached',
    start: (port) =>
      launch(program, ['-l', '127.0.0.1', '-p', `${port}`, '-U', '0', '-m', `${MEGABYTES}`], logFile, isDetached),
    isReady: accepts,
    logTail: () => lastLines(logFile),
    stop: (server) => stop(server, 'SIGKILL'), // it has nothing to save, and takes a second over SIGTERM
  };
}

async function accepts(port: number): Promise<boolean> {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}
