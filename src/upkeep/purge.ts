import { ThumbwellError } from '../errors.ts';
import type { Selector } from '../job/selector.ts';
import { parseUid } from '../job/uid.ts';
import type { FileName } from '../lookup/postgres/retired-table.ts';
import type { Engine } from '../thumbnails/engine.ts';

/**
 * Removes rows, keys and files, and gives the number of entries. A result goes from being claimed, to being an entry,
 * to being retired. We take them in that same order, so one that moves on while we work is caught further along.
 */
export async function purge(engine: Engine, selector: Selector): Promise<number> {
  const { lookup, sweeper } = engine;
  let purged = 0;
  let sweepFault: unknown;
  // A store that fails must not leave the rest of the rows standing.
  const sweep = async (files: FileName[]): Promise<void> => {
    sweepFault ??= await sweeper.sweep(files.filter(({ uid }) => parseUid(uid))).catch((error: unknown) => error);
  };

  await lookup.leases.revoke(selector);
  await engine.imports.notePurge(selector);
  for await (const page of lookup.entries.pages(selector)) {
    const gone = await lookup.retire(page, { keepJob: false, keepFileSeconds: 0 });
    purged += gone.length;
    await sweep(gone);
  }
  for await (const page of lookup.retired.pages(selector)) {
    await lookup.retired.purge(page);
    await sweep(page);
  }
  engine.maker.failures.clear();

  if (!sweepFault) return purged;
  const message = `${purged} entries were purged, but their files could not be deleted yet; that is tried again every minute`;
  throw new ThumbwellError('storage_failed', message, sweepFault);
}

export async function countEntries({ lookup }: Engine, selector: Selector): Promise<number> {
  let count = 0;
  for await (const page of lookup.entries.pages(selector)) count += page.length;
  return count;
}
