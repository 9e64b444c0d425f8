import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';

/** How many more bytes this process's container may take before it is killed. Infinite where there is no such limit. */
export function freeMemory(): number {
  const limit = process.constrainedMemory();
  if (!limit || limit >= totalmem()) return Number.POSITIVE_INFINITY;
  // Node counts the page cache as used. It fills any container in time, and the kernel drops it before it kills.
  const inGroup = process.availableMemory() + (pageCacheBytes() ?? Number.POSITIVE_INFINITY);
  return Math.min(inGroup, limit - process.memoryUsage.rss());
}

/** Of this process's control group, in version 1 or 2. A container may see its own group as the root. */
function pageCacheBytes(): number | undefined {
  const groups = textOf('/proc/self/cgroup') ?? '';
  const v1 = /^\d+:memory:(.*)$/m.exec(groups)?.[1];
  const [root, path] = v1 ? ['/sys/fs/cgroup/memory', v1] : ['/sys/fs/cgroup', /^0::(.*)$/m.exec(groups)?.[1] ?? ''];
  const stat = textOf(`${root}${path}/memory.stat`) ?? textOf(`${root}/memory.stat`);
  const lines = stat?.matchAll(v1 ? /^total_(?:in)?active_file (\d+)$/gm : /^(?:in)?active_file (\d+)$/gm);
  return lines && [...lines].reduce((sum, [, bytes]) => sum + Number(bytes), 0);
}

function textOf(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}
