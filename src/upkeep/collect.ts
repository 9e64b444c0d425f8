import type { Engine } from '../thumbnails/engine.ts';
import { findStrays } from './store-files.ts';

const RECIPE_SECONDS = 180 * 86_400;

export interface CollectOptions {
  maxSize?: number;
  unusedFor?: number;
  dryRun?: boolean;
  /** Stops early, between two pages. */
  signal?: AbortSignal;
  /** The `resumeAfter` of a run that stopped early. */
  resumeAfter?: string;
}

export interface CollectReport {
  /** Results that left the lookup, and their bytes. They keep their job. */
  collected: number;
  collectedBytes: number;
  /** Files whose grace period had ended. */
  expiredFiles: number;
  orphans: number;
  temporaryFiles: number;
  oldRecipes: number;
  /** Set if the run stopped early. */
  resumeAfter?: string;
}

/** Brings the store within its budget, and clears away what is left over. */
export async function collect(engine: Engine, options: CollectOptions): Promise<CollectReport> {
  const { dryRun = false, signal } = options;
  const { retired } = engine.lookup;
  const report: CollectReport = {
    collected: 0,
    collectedBytes: 0,
    expiredFiles: 0,
    orphans: 0,
    temporaryFiles: 0,
    oldRecipes: 0,
  };

  if (!options.resumeAfter) {
    await collectUnused(engine, options, report);
    for await (const page of retired.duePages()) {
      if (signal?.aborted) break;
      report.expiredFiles += page.length;
      if (!dryRun) await engine.sweeper.sweep(page);
    }
    if (signal?.aborted) return { ...report, resumeAfter: '' };
  }

  for await (const { orphans, temporary, lastKey } of findStrays(engine, options.resumeAfter || undefined)) {
    const abandoned = await abandonedAmong(engine, temporary);
    report.orphans += orphans.length;
    report.temporaryFiles += abandoned.length;
    if (!dryRun) await Promise.all([engine.sweeper.discard(orphans), engine.store.remove(abandoned)]);
    if (signal?.aborted) return { ...report, resumeAfter: lastKey };
  }

  report.oldRecipes = await retired.dropRecipes(RECIPE_SECONDS, dryRun);
  return report;
}

async function collectUnused(
  { lookup, config, sweeper }: Engine,
  options: CollectOptions,
  report: CollectReport,
): Promise<void> {
  const { maxSize = Number.POSITIVE_INFINITY, unusedFor = Number.POSITIVE_INFINITY, dryRun, signal } = options;
  // A CDN cannot rebuild a file, so there it outlives its entry, for the pages that still point at it.
  const keepFileSeconds = config.publicUrl ? config.grace : 0;
  await lookup.usage.flush();
  const excess = options.maxSize === undefined ? 0 : (await lookup.entries.totals()).bytes - maxSize;

  for await (const page of lookup.entries.pagesByUse()) {
    const chosen = [];
    for (const result of page) {
      if (report.collectedBytes >= excess && result.idleSeconds <= unusedFor) break;
      chosen.push(result);
      report.collected += 1;
      report.collectedBytes += result.size;
    }
    if (!dryRun) await sweeper.sweep(await lookup.retire(chosen, { keepJob: true, keepFileSeconds }));
    if (chosen.length < page.length || signal?.aborted) return;
  }
}

/** A temporary file is abandoned once the write that made it must have passed its deadline. */
async function abandonedAmong({ store, config }: Engine, keys: string[]): Promise<string[]> {
  const infos = await Promise.all(keys.map((key) => store.storage.stat(key)));
  return keys.filter((_, index) => Date.now() - Number(infos[index]?.changedAt) > config.limits.storageMs);
}
