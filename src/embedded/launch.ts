import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open, readFile } from 'node:fs/promises';
import { identify, type ProcessId } from './processes.ts';

const NOBODY = 65_534;

/** Neither Postgres nor memcached will run as root. */
export function serverAccount(): { uid: number; gid: number } | undefined {
  return process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined;
}

/**
 * Starts a server that can outlive this process, with its output in `logFile`. Ctrl-C reaches it too, unless it is
 * detached: the command wants that, since it drains first and then stops the server itself.
 */
export async function launch(
  program: string,
  args: string[],
  logFile: string,
  isDetached: boolean,
): Promise<ProcessId> {
  const log = await open(logFile, 'w', 0o600);
  try {
    const child = spawn(program, args, {
      ...serverAccount(),
      cwd: '/',
      detached: isDetached,
      stdio: ['ignore', log.fd, log.fd],
    });
    await once(child, 'spawn');
    child.unref();
    return identify(child.pid ?? Number.NaN);
  } finally {
    await log.close();
  }
}

export async function lastLines(logFile: string): Promise<string> {
  return (await readFile(logFile, 'utf8')).trim().split('\n').slice(-5).join('\n');
}
