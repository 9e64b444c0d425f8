import { ThumbwellError } from '../errors.ts';
import type { Selector } from '../job/selector.ts';
import { parseUid } from '../job/uid.ts';
import type { Engine } from '../thumbnails/engine.ts';

// A request may start to make a result afresh between our two steps. Its old file must still go before we say "done".
const PATIENCE_MS = 10_000;

/**
 * Removes rows, keys and files, and gives the number of entries. A result goes from being claimed, to being an entry,
 * to being retired. We take them in that same order, so one that moves on while we work is caught further along.
 */
export async function purge(engine: Engine, selector: Selector): Promise<number> {
  const { lookup, sweeper } = engine;
  let purged = 0;
  let undeleted = 0;

  await lookup.leases.revoke(selector);
  await engine.imports.notePurge(selector);
  for await (const page of lookup.entries.pages(selector)) {
    const gone = await lookup.retire(page, { keepJob: false, keepFileSeconds: 0 });
    purged += gone.length;
    undeleted += await sweeper.sweep(
      gone.filter(({ uid }) => parseUid(uid)),
      PATIENCE_MS,
    );
  }
  for await (const page of lookup.retired.pages(selector)) {
    await lookup.retired.purge(page);
    undeleted += await sweeper.sweep(page, PATIENCE_MS);
  }
  engine.maker.failures.clear();

  if (undeleted === 0) return purged;
  const message = `${purged} entries were purged, but ${undeleted} files could not be deleted yet; that is tried again every minute`;
  throw new ThumbwellError('storage_failed', message);
}

export async function countEntries({ lookup }: Engine, selector: Selector): Promise<number> {
  let count = 0;
  for await (const page of lookup.entries.pages(selector)) count += page.length;
  return count;
}
