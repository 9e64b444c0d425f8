import type { Monitor } from '../support/monitor.ts';
import type { Shutdown } from '../support/shutdown.ts';
import type { Collector, GcLimits } from './collector.ts';

const POLL_MS = 1000;
const LONGEST_PAUSE_MS = 3_600_000;
/** A run reads the whole table, so runs get at most this share of the time. */
const BUSY_SHARE = 0.02;

interface SizeBudgetDeps {
  collector: Collector;
  recorder: { readonly stored: number };
  monitor: Monitor;
  shutdown: Shutdown;
}

/** For the library, which has no task queue: collects at the start, after it has stored something, and hourly. */
export function keepToBudget(
  { maxSize, unusedFor }: GcLimits,
  { collector, recorder, monitor, shutdown }: SizeBudgetDeps,
): void {
  if (maxSize === undefined && unusedFor === undefined) return;
  const longestPauseMs = Math.min(LONGEST_PAUSE_MS, (unusedFor ?? Number.POSITIVE_INFINITY) * 1000);
  let last = { stored: 0, earliestNext: 0, latestNext: 0 };

  const collectIfDue = async (): Promise<void> => {
    const [start, { stored }] = [Date.now(), recorder];
    const hasGrown = maxSize !== undefined && stored !== last.stored;
    if (start < (hasGrown ? last.earliestNext : last.latestNext)) return;
    const report = await collector.collectOverBudget({ maxSize, unusedFor, signal: shutdown.signal });
    if (!report) return;
    if (report.collected > 0) monitor.log.info({ ...report, examples: undefined }, 'Collected');
    const latestNext = start + longestPauseMs;
    last = { stored, latestNext, earliestNext: Math.min(latestNext, start + (Date.now() - start) / BUSY_SHARE) };
  };

  const onError = (error: unknown): undefined => monitor.faults.report('upkeep', error, { which: 'budget' });
  shutdown.every(POLL_MS, () => collectIfDue().catch(onError));
}
