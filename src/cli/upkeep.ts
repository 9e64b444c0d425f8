import type { Command } from 'commander';
import { readCacheTable } from '../dragonfly/cache-table.ts';
import { LONGEST_USAGE_PERIOD_SECONDS } from '../lookup/usage.ts';
import { formatBytes, formatCount, formatSeconds } from '../support/units.ts';
import { DISAGREEMENTS, type Disagreement } from '../upkeep/compare.ts';
import { importDragonfly } from '../upkeep/import-dragonfly.ts';
import type { Verifier } from '../upkeep/verify.ts';
import type { Parts } from '../wiring.ts';
import { hintFor, reporting, type SelectorFlags, selectorOf } from './arguments.ts';
import { type ReportFlags, withParts } from './session.ts';
import { columns, Progress, plural, print, printJson, warn } from './terminal.ts';

const DRY_RUN = ['--dry-run', 'only say what would go'] as const;
const SKIP_REASONS = {
  duplicate: 'already had an entry',
  missingFile: 'had no file',
  invalid: 'had a bad signature or uid',
};

type DestroyFlags = ReportFlags & { dryRun?: boolean };

/** Commands that change the index or the store. */
export function addCommands(program: Command): void {
  reporting(program, 'purge', 'remove results: rows, keys and files')
    .option('--source <source>', 'those of this source')
    .option('--prefix <prefix>', 'those whose source starts with this')
    .option('--signature <signature>', 'this one')
    .option('--all', 'all of them')
    .option(...DRY_RUN)
    .action(purgeCommand);

  reporting(program, 'gc', 'collect the least recently used results, and clear away leftovers', 'maxSize', 'unusedFor')
    .option(...DRY_RUN)
    .action((flags: DestroyFlags) => withParts(flags, (parts) => gc(parts, flags)));

  reporting(program, 'verify', 'compare Memcached, Postgres and the store')
    .option('--repair', 'mend what disagrees')
    .option('--dry-run', 'with --repair, mend nothing after all')
    .action((flags: DestroyFlags & { repair?: boolean }) =>
      withParts(flags, (parts) => verify(parts.newVerifier, Boolean(flags.repair && !flags.dryRun), flags)),
    );

  reporting(program, 'migrate', 'bring the tables and the task queue up to date').action((flags: ReportFlags) =>
    withParts(flags, (parts) => migrate(parts, flags), { expectsSchema: false }),
  );

  reporting(program, 'import-dragonfly <from>', "record Dragonfly's thumbnails, from a Postgres URL or a CSV file")
    .option('--table <name>', 'default: dragonfly_caches, or else thumbs')
    .action((from: string, flags: ReportFlags & { table?: string }) =>
      withParts(flags, (parts) => importTable(parts, from, flags)),
    );
}

async function migrate(
  { schema: { applied }, config, openQueue }: Pick<Parts, 'schema' | 'config' | 'openQueue'>,
  { json }: ReportFlags,
): Promise<void> {
  await openQueue();
  if (json) return printJson({ applied });
  await print(applied.length > 0 ? `Applied ${applied.join(', ')}.` : `The schema ${config.namespace} is up to date.`);
}

async function purgeCommand(flags: DestroyFlags & SelectorFlags): Promise<void> {
  const selector = selectorOf(flags);
  const dryRun = Boolean(flags.dryRun);
  await withParts(flags, async ({ purger }) => {
    const purged = await (dryRun ? purger.count(selector) : purger.purge(selector));
    await (flags.json
      ? printJson({ purged, dryRun })
      : print(
          `${dryRun ? 'Would purge' : 'Purged'} ${plural(purged, 'entry', 'entries')}${purged === 0 ? hintFor(flags.prefix) : ''}.`,
        ));
  });
}

async function gc(
  { config, collector }: Pick<Parts, 'config' | 'collector'>,
  { dryRun = false, json }: DestroyFlags,
): Promise<void> {
  const { maxSize, unusedFor } = config;
  if (unusedFor !== undefined && unusedFor < LONGEST_USAGE_PERIOD_SECONDS * 2) {
    warn(
      'thumbwell: nodes record use once an hour unless they have a shorter unusedFor too, so results in use may go.',
    );
  }
  const report = await collector.collect({ maxSize, unusedFor, dryRun });
  if (report.undeletable > 0) process.exitCode = 1;
  if (json) return printJson({ ...report, dryRun });
  await print(
    ...(maxSize === undefined ? [] : [`The budget is ${formatBytes(maxSize)}.`]),
    ...(unusedFor === undefined ? [] : [`Results go once they are unused for ${formatSeconds(unusedFor)}.`]),
    `${dryRun ? 'Would collect' : 'Collected'} ${plural(report.collected, 'result')} (${formatBytes(report.collectedBytes)}).`,
    `${dryRun ? 'Would clear' : 'Cleared'} ${plural(report.expiredFiles, 'expired file')}, ${plural(report.orphans, 'orphan')}, ` +
      `${plural(report.temporaryFiles, 'temporary file')} and ${plural(report.oldRecipes, 'job')} of results that were collected over 180 days ago.`,
    ...(report.undeletable > 0 ? [`The store would not delete ${plural(report.undeletable, 'file')}.`] : []),
  );
}

async function verify(
  newVerifier: (repair: boolean) => Verifier,
  repair: boolean,
  { json }: ReportFlags,
): Promise<void> {
  const progress = new Progress();
  const report = await newVerifier(repair).run((entries) => progress.show(`${formatCount(entries)} entries checked`));
  progress.clear();
  if (report.remaining > 0) process.exitCode = 1;
  if (json) return printJson(report);

  const kinds = Object.entries(report.disagreements).flatMap(([kind, { found, repaired, examples }]) => [
    `${formatCount(found)} × ${DISAGREEMENTS[kind as Disagreement]}${repair ? ` (${formatCount(repaired)} repaired)` : ''}`,
    ...examples.map((example) => `    ${example}`),
  ]);
  const verdict =
    report.remaining === 0
      ? 'all agree'
      : `${plural(report.remaining, 'problem')} left${repair ? '' : '; try --repair'}`;
  await print(...kinds, ...report.notes, `Checked ${plural(report.entries, 'entry', 'entries')}: ${verdict}.`);
}

async function importTable(
  { entries, foreignFiles, sources }: Pick<Parts, 'entries' | 'foreignFiles' | 'sources'>,
  from: string,
  { table, json }: ReportFlags & { table?: string },
): Promise<void> {
  const progress = new Progress();
  const report = await importDragonfly({ entries, foreignFiles }, readCacheTable(from, table), ({ rows, imported }) =>
    progress.show(`${formatCount(rows)} rows read, ${formatCount(imported)} imported`),
  ).finally(() => progress.clear());
  if (json) return printJson(report);

  const skipped = Object.entries(report.skipped).filter(([, count]) => count > 0);
  await print(
    `Imported ${formatCount(report.imported)} of ${plural(report.rows, 'row')}.`,
    ...skipped.map(
      ([reason, count]) => `Skipped ${formatCount(count)} that ${SKIP_REASONS[reason as keyof typeof SKIP_REASONS]}.`,
    ),
    ...columns(
      report.examples.map(({ place, reason, signature, uid }) => [`  ${place}`, SKIP_REASONS[reason], signature, uid]),
    ),
  );
  if (report.skipped.missingFile > 0 && !sources.places.isConfigured) {
    await print("Only the store was searched. Set THUMBWELL_SOURCE to Dragonfly's datastore.");
  }
}
