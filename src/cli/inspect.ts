import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { describeSource, type Finding, type Findings, shellWord } from '../admin/inspect/findings.ts';
import type { App } from '../app.ts';
import { quote, ThumbwellError } from '../errors.ts';
import { KINDS, kindOf, REASONS } from '../job/job.ts';
import { allMounts } from '../job/mounts.ts';
import { badParameter, readParameters } from '../job/parameters.ts';
import { JobResolver } from '../job/resolver.ts';
import { signatureOf } from '../job/signature.ts';
import { canonicalSource, isUrl } from '../job/source.ts';
import { Urls } from '../job/urls.ts';
import { type EntryRow, publicRow } from '../lookup/entry.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import { formatBytes } from '../support/units.ts';
import { pairsOf, reporting, type SelectorFlags, selectorOf, sourceAtPath, wholeNumber } from './arguments.ts';
import { describeFinding, describeStats, describeUsage, dimensions } from './reports.ts';
import { type ReportFlags, STORE_ADVICE, withApp } from './session.ts';
import { loadConfigBesideServer } from './settings.ts';
import { print, printJson, warn } from './terminal.ts';

const TARGETS = `The target can be:
  a URL from a page     'https://example.com/images/cat.jpg?v=2', or a job URL or a stored URL
  a path                animals/cat.jpg, with or without a leading slash, or the file's path on disk
  part of a name        IMG_1234, in any letter case
  a signature           tw1_…`;

type InspectFlags = ReportFlags & { after?: string };
type ListFlags = ReportFlags & SelectorFlags & { limit?: string };

/** Commands that change nothing. */
export function addCommands(program: Command): void {
  reporting(
    program,
    'url <source> [parameters...]',
    'print the job URL of a thumbnail, such as: url cat.jpg w=400',
  ).action(url);

  reporting(program, 'inspect [target]', 'show the state of a picture: its source, and what each tier holds')
    .option('--after <source>', 'go on with a search from there')
    .addHelpText('after', `\n${TARGETS}`)
    .action((target: string | undefined, flags: InspectFlags) => {
      if (!target?.trim()) throw badParameter(`Say what to inspect.\n${TARGETS}`);
      return withApp(flags, 'look', (app) => inspect(app, target, flags));
    });

  reporting(program, 'list', 'list entries')
    .option('--source <source>', 'only those of this source')
    .option('--prefix <prefix>', 'only those whose source starts with this')
    .option('--limit <count>', 'at most this many')
    .action((flags: ListFlags) => withApp(flags, 'look', ({ lookup }) => list(lookup.entries, flags)));

  reporting(program, 'stats', 'show the size of each tier, and what takes the space')
    .option('--prefix <prefix>', 'show the space under this prefix, by the next part of the path')
    .action((flags: ReportFlags & { prefix?: string }) => withApp(flags, 'look', (app) => stats(app, flags)));
}

async function url(source: string, words: string[], flags: ReportFlags): Promise<void> {
  const config = await loadConfigBesideServer(flags);
  const resolver = new JobResolver(config);
  const request = { source: canonicalSource(source), parameters: readParameters(pairsOf(words)) };
  const job = resolver.resolve(request, 'classic');
  if (config.secret.length === 0 && !config.unsigned)
    warn('thumbwell: no THUMBWELL_SECRET is set, so this URL is not signed');
  if (!isUrl(source) && /\?\w+=/.test(source))
    warn(
      `thumbwell: this is the URL of a file named ${quote(source)}. Give parameters as words of their own: thumbwell url cat.jpg w=400`,
    );
  if (Number(request.parameters.expires) * 1000 < Date.now())
    warn('thumbwell: expires is in the past, so this URL will be refused');
  const urls = new Urls(config, resolver);
  const jobUrl = urls.published(urls.jobUrl(request));
  await (flags.json
    ? printJson({ url: jobUrl, signature: resolver.isAuto(request) ? null : signatureOf(job) })
    : print(jobUrl));
}

async function list(entries: EntryTable, flags: ListFlags): Promise<void> {
  const selector = selectorOf({ ...flags, all: (flags.source ?? flags.prefix) === undefined || undefined });
  const limit = flags.limit === undefined ? Number.POSITIVE_INFINITY : wholeNumber('--limit', flags.limit);
  const asJson = (row: EntryRow, index: number): string =>
    `${index === 0 ? ' ' : ','}${JSON.stringify(publicRow(row))}`;
  const asText = (row: EntryRow): string => {
    const kind = kindOf(row.job);
    const remark = row.declined
      ? `the original is served: ${REASONS[row.declined]}`
      : kind !== 'thumbnail' && KINDS[kind].one;
    const [size, type] =
      row.declined || row.size === null ? ['-', '-'] : [formatBytes(row.size), row.contentType ?? '-'];
    const cells = [
      row.signature,
      dimensions(row).padStart(9),
      size.padStart(8),
      type.padEnd(10),
      row.source ?? row.uid,
    ];
    return cells.join('  ') + (remark && kind !== 'foreign' ? `  (${remark})` : '');
  };

  let count = 0;
  if (flags.json) await print('[');
  for await (const page of entries.pages(selector)) {
    await print(...page.slice(0, limit - count).map((row) => (flags.json ? asJson : asText)(row, count++)));
    if (count >= limit) break;
  }
  if (flags.json) await print(']');
  else if (count === 0) await print('No entries.');
}

async function inspect(
  { storeCheck, inspector, config }: App,
  target: string,
  { after, json }: InspectFlags,
): Promise<void> {
  const otherStore = await storeCheck.whyNotSitesStore(false);
  if (otherStore) warn(`thumbwell: ${otherStore}, so no file was looked at. ${STORE_ADVICE}`);
  const lookFor = (name: string): Promise<Findings> =>
    inspector.inspect(name, { after, isOtherStore: Boolean(otherStore) });
  const asWritten = await lookFor(target);
  const onDisk = !after && existsSync(target) && sourceAtPath(target, allMounts(config));
  const { findings, next, stoppedEarly } =
    onDisk && !asWritten.findings.some(isKnown) ? await lookFor(onDisk) : asWritten;
  const isAnyKnown = findings.some(isKnown);
  if (json) await printJson(findings.flatMap(({ results, mends }) => results.map((result) => ({ ...result, mends }))));
  else if (isAnyKnown) await print(...findings.flatMap(describeFinding).slice(0, -1));

  if (next) {
    const command = `thumbwell inspect ${shellWord(target)} --after ${shellWord(next)}`;
    warn(`${stoppedEarly ? 'The search stopped early.' : 'There are more.'} To go on: ${command}`);
  } else if (!isAnyKnown) {
    const about = findings.flatMap((finding) => describeSource(finding)).filter((line) => !line.startsWith('Nothing'));
    throw new ThumbwellError(
      'not_found',
      [after ? 'There are no more.' : `Nothing has been made for ${quote(target)}.`, ...about].join(' '),
    );
  }
}

function isKnown({ results, retired, undeleted }: Finding): boolean {
  return results.length + retired + undeleted > 0;
}

async function stats({ status }: App, { prefix, json }: ReportFlags & { prefix?: string }): Promise<void> {
  if (prefix === undefined) {
    const all = await status.stats();
    return json ? printJson(all) : print(...describeStats(all));
  }
  const usage = await status.usageUnder(prefix);
  await (json ? printJson(usage) : print(...describeUsage(usage)));
}
