import { setTimeout as sleep } from 'node:timers/promises';
import { ThumbwellError } from '../errors.ts';
import type { Lease } from '../lookup/postgres/leases.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { findStrays } from './store-files.ts';

export const RECIPE_SECONDS = 180 * 86_400;
const COLLECTOR = '#gc'; // claimed like a signature, which it cannot be
const TURN_WAIT_MS = 10_000;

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
  /** Of all those files, the ones that the store would not delete. */
  undeletable: number;
  /** Set if the run stopped early. */
  resumeAfter?: string;
}

/** Brings the store within its budget, and clears away what is left over. */
export async function collect(engine: Engine, options: CollectOptions): Promise<CollectReport> {
  const { dryRun = false, signal } = options;
  const { lookup, sweeper, store } = engine;
  const report = emptyReport();

  if (!options.resumeAfter) {
    for await (const page of lookup.retired.duePages()) {
      report.expiredFiles += page.length;
      if (!dryRun) report.undeletable += await sweeper.sweep(page);
      if (signal?.aborted) return { ...report, resumeAfter: '' };
    }
    await alone(engine, (lease) => collectUnused(engine, options, report, lease));
    if (signal?.aborted) return { ...report, resumeAfter: '' };
  }

  for await (const { orphans, temporary, lastKey } of findStrays(engine, options.resumeAfter || undefined)) {
    report.orphans += orphans.length;
    if (!dryRun) report.undeletable += await sweeper.discard(orphans);
    for (const key of await abandonedAmong(engine, temporary)) {
      report.temporaryFiles += 1;
      if (!dryRun) await store.remove(key).catch(() => (report.undeletable += 1));
    }
    if (signal?.aborted) return { ...report, resumeAfter: lastKey };
  }

  report.oldRecipes = await lookup.retired.dropRecipes(RECIPE_SECONDS, dryRun);
  return report;
}

/** Only the part of `collect` that needs no walk through the store. Does nothing while another node is at it. */
export async function collectOverBudget(engine: Engine, options: CollectOptions): Promise<CollectReport | undefined> {
  const report = emptyReport();
  return (await ifAlone(engine, (lease) => collectUnused(engine, options, report, lease))) ? report : undefined;
}

function emptyReport(): CollectReport {
  return {
    collected: 0,
    collectedBytes: 0,
    expiredFiles: 0,
    orphans: 0,
    temporaryFiles: 0,
    oldRecipes: 0,
    undeletable: 0,
  };
}

async function alone(engine: Engine, work: (lease: Lease) => Promise<void>): Promise<void> {
  for (const end = Date.now() + TURN_WAIT_MS; Date.now() < end; await sleep(100))
    if (await ifAlone(engine, work)) return;
  throw new ThumbwellError('overloaded', 'Another gc is running; try again when it has finished');
}

/** Two runs at once would each measure the excess, and each take all of it. False if another has the turn. */
async function ifAlone({ lookup: { leases } }: Engine, work: (lease: Lease) => Promise<void>): Promise<boolean> {
  await leases.dropLapsed();
  const lease = leases.open(null);
  try {
    if ((await lease.claim([COLLECTOR])).size === 0) return false;
    await work(lease);
    return true;
  } finally {
    await lease.release();
  }
}

async function collectUnused(
  engine: Engine,
  options: CollectOptions,
  report: CollectReport,
  lease: Lease,
): Promise<void> {
  const { lookup, config, sweeper } = engine;
  const { maxSize, unusedFor = Number.POSITIVE_INFINITY, dryRun, signal } = options;
  // A CDN cannot rebuild a file, so there it outlives its entry, for the pages that still point at it.
  const keepFileSeconds = config.publicUrl ? config.grace : 0;
  await lookup.usage.flush();
  const excess = maxSize === undefined ? 0 : (await lookup.entries.totals()).bytes - maxSize;

  for await (const page of lookup.entries.pagesByUse()) {
    const chosen = [];
    for (const result of page) {
      if (report.collectedBytes >= excess && result.idleSeconds <= unusedFor) break;
      chosen.push(result);
      report.collected += 1;
      report.collectedBytes += result.size;
    }
    if (!dryRun)
      report.undeletable += await sweeper.sweep(await lookup.retire(chosen, { keepJob: true, keepFileSeconds }));
    if (chosen.length < page.length || signal?.aborted || lease.isLost) return;
  }
}

/** A temporary file is abandoned once the write that made it must have passed its deadline. */
async function abandonedAmong({ store, config }: Engine, keys: string[]): Promise<string[]> {
  const infos = await Promise.all(keys.map((key) => store.storage.stat(key)));
  return keys.filter((_, index) => Date.now() - Number(infos[index]?.changedAt) > config.limits.storageMs);
}
