import { repeat } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';
import { collectOverBudget } from './collect.ts';

const LOOK_MS = 1000;
const LONGEST_PAUSE_MS = 3_600_000;
/** A run reads the whole table, so runs get at most this share of the time. */
const BUSY_SHARE = 0.02;

/** For the library, which has no task queue: collects at the start, after it has stored something, and hourly. */
export function keepToBudget(engine: Engine): void {
  const { maxSize, unusedFor } = engine.config;
  if (maxSize === undefined && unusedFor === undefined) return;
  const stopping = new AbortController();
  const longestPauseMs = Math.min(LONGEST_PAUSE_MS, (unusedFor ?? Number.POSITIVE_INFINITY) * 1000);
  let last = { stored: 0, earliestNext: 0, latestNext: 0 };

  const collectIfDue = async (): Promise<void> => {
    const [start, { stored }] = [Date.now(), engine.maker];
    const hasGrown = maxSize !== undefined && stored !== last.stored;
    if (start < (hasGrown ? last.earliestNext : last.latestNext)) return;
    const report = await collectOverBudget(engine, { maxSize, unusedFor, signal: stopping.signal });
    if (!report) return;
    if (report.collected > 0) engine.log.info({ ...report }, 'Collected');
    const latestNext = start + longestPauseMs;
    last = { stored, latestNext, earliestNext: Math.min(latestNext, start + (Date.now() - start) / BUSY_SHARE) };
  };

  const stop = repeat(LOOK_MS, () => collectIfDue().catch((error: unknown) => engine.faults.report('upkeep', error)));
  engine.onClose(() => {
    stopping.abort();
    return stop();
  });
}
