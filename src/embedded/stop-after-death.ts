import { spawn } from 'node:child_process';
import type { Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import { ignore } from '../support/time.ts';

/**
 * A site often ends without closing us: the library handles no signals, and `next build` kills its workers. So a shell waits
 * for the site's end of a pipe to close, and then runs `thumbwell stop`. That does nothing while others use the servers.
 * Gives a function that calls it off.
 */
export function stopAfterDeath(dataDir: string): () => void {
  if (!import.meta.url) return ignore;
  const command = [
    process.execPath,
    fileURLToPath(new URL('../cli/bin.cjs', import.meta.url)),
    'stop',
    '--data-dir',
    dataDir,
  ];
  const shell = spawn('/bin/sh', ['-c', 'read _; exec "$@"', 'sh', ...command], {
    cwd: '/',
    env: {},
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  shell.on('error', ignore).unref();
  (shell.stdin as Socket | null)?.unref();
  return () => void (shell.pid && shell.kill());
}
