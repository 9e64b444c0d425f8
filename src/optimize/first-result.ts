import type { Entry } from '../lookup/entry.ts';
import type { Logger } from '../support/log.ts';
import { formatBytes } from '../support/units.ts';

/** Nothing in a page shows that `optimize()` works, so its first result is announced. */
export function announceFirst(log: Logger): (entry: Entry) => void {
  let isSaid = false;
  return ({ source, sourceSize, size, contentType, declined }) => {
    if (isSaid || declined) return;
    isSaid = true;
    const made = `${source} went from ${formatBytes(sourceSize ?? 0)} to ${formatBytes(size ?? 0)} (${contentType})`;
    log.info(
      {},
      `optimize() has made its first result: ${made}. Pages get it from now on, but a picture in a tab of its own stays the original. To see what a page saves, run: npx thumbwell check URL`,
    );
  };
}
