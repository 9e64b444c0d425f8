// Loaded into the command with --import. It kills the process just after its Nth statement or deletion: DIE_AFTER=N.
import { Pool } from '../../dist/src/db/pool.js';
import { Folder } from '../../dist/src/storage/folder.js';

let left = Number(process.env.DIE_AFTER);
for (const [owner, method] of [
  [Pool.prototype, 'query'],
  [Folder.prototype, 'remove'],
]) {
  const original = owner[method];
  owner[method] = async function (...args) {
    const result = await original.apply(this, args);
    const changesSomething = method === 'remove' || /insert|update "|delete/.test(args[0]);
    if (changesSomething && --left === 0) process.kill(process.pid, 'SIGKILL');
    return result;
  };
}
