import { randomInt } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { systemCode } from '../errors.ts';

/** A process, told apart from a later one with the same number where the system allows it. */
export interface ProcessId {
  pid: number;
  startedAt?: string;
}

export function identify(pid: number): ProcessId {
  return { pid, startedAt: linuxStatus(pid)?.startedAt };
}

export function isAlive({ pid, startedAt }: ProcessId): boolean {
  const status = linuxStatus(pid);
  // In a container without an init, a dead process stays a zombie for good.
  if (status) return !status.isZombie && status.startedAt === startedAt;
  try {
    return startedAt === undefined && process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) === 'EPERM';
  }
}

/** Asks with `signal`, and insists if that is not enough. */
export async function stop(id: ProcessId, signal: NodeJS.Signals): Promise<void> {
  for (const attempt of [signal, 'SIGKILL'] as const) {
    if (!isAlive(id)) return;
    try {
      process.kill(id.pid, attempt);
    } catch (error) {
      if (systemCode(error) !== 'ESRCH') throw error;
    }
    await until(async () => !isAlive(id), 10_000);
  }
}

/** False if the time ran out first. */
export async function until(condition: () => Promise<boolean>, ms: number): Promise<boolean> {
  for (const end = Date.now() + ms; Date.now() < end; await sleep(20)) if (await condition()) return true;
  return false;
}

/** From below the range that systems give to outgoing connections, so that it is still free after a restart. */
export async function freePort(): Promise<number> {
  for (let attempt = 0; attempt < 100; attempt += 1) {
    const port = randomInt(20_000, 32_768);
    if (await isFree(port)) return port;
  }
  throw new Error('There is no free port on 127.0.0.1');
}

export function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer().on('error', () => resolve(false));
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
  });
}

function linuxStatus(pid: number): { isZombie: boolean; startedAt?: string } | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return { isZombie: fields[0] === 'Z', startedAt: fields[19] };
  } catch {
    return undefined;
  }
}
