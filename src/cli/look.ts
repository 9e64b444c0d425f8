import type { Command } from 'commander';
import { quote, ThumbwellError } from '../errors.ts';
import { REASONS } from '../job/job.ts';
import { readParameters } from '../job/parameters.ts';
import { JobResolver } from '../job/resolver.ts';
import { signatureOf } from '../job/signature.ts';
import { canonicalSource, isUrl } from '../job/source.ts';
import { Urls } from '../job/urls.ts';
import { type EntryRow, type PublicEntry, publicRow } from '../lookup/entry.ts';
import type { EntryTable } from '../lookup/postgres/entry-table.ts';
import { formatBytes, formatCount } from '../support/units.ts';
import { DISAGREEMENTS } from '../upkeep/compare.ts';
import type { Inspection } from '../upkeep/inspect.ts';
import type { Stats } from '../upkeep/status.ts';
import { hintFor, pairsOf, reporting, type SelectorFlags, selectorOf, wholeNumber } from './arguments.ts';
import { type ReportFlags, withParts } from './session.ts';
import { loadConfigBesideServer } from './settings.ts';
import { columns, plural, print, printJson, warn } from './terminal.ts';

type ListFlags = ReportFlags & SelectorFlags & { limit?: string };

/** Commands that change nothing. */
export function addCommands(program: Command): void {
  reporting(
    program,
    'url <source> [parameters...]',
    'print the job URL of a thumbnail, such as: url cat.jpg w=400',
  ).action(url);

  reporting(program, 'inspect <target>', 'show what each tier holds for a signature, a URL or a source').action(
    (target: string, flags: ReportFlags) =>
      withParts(flags, async ({ inspector }) => {
        const inspections = await inspector.inspect(target);
        await (flags.json ? printJson(inspections) : print(...inspections.flatMap(describeInspection).slice(0, -1)));
        if (inspections.length === 0)
          throw new ThumbwellError('not_found', `Nothing has been made for ${quote(target)}${hintFor(target)}`);
      }),
  );

  reporting(program, 'list', 'list entries')
    .option('--source <source>', 'only those of this source')
    .option('--prefix <prefix>', 'only those whose source starts with this')
    .option('--limit <count>', 'at most this many')
    .action((flags: ListFlags) => withParts(flags, ({ entries }) => list(entries, flags)));

  reporting(program, 'stats', 'show the size of each tier, and the largest sources').action((flags: ReportFlags) =>
    withParts(flags, async ({ status }) => {
      const stats = await status.stats();
      await (flags.json ? printJson(stats) : print(...describeStats(stats)));
    }),
  );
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
  const jobUrl = new Urls(config, resolver).jobUrl(request);
  await (flags.json
    ? printJson({ url: jobUrl, signature: resolver.isAuto(request) ? null : signatureOf(job) })
    : print(jobUrl));
}

async function list(entries: EntryTable, flags: ListFlags): Promise<void> {
  const selector = selectorOf({ ...flags, all: (flags.source ?? flags.prefix) === undefined || undefined });
  const limit = flags.limit === undefined ? Number.POSITIVE_INFINITY : wholeNumber('--limit', flags.limit);
  const asJson = (row: EntryRow, index: number): string =>
    `${index === 0 ? ' ' : ','}${JSON.stringify(publicRow(row))}`;
  const asText = (row: EntryRow): string =>
    [
      row.signature,
      dimensions(row).padStart(9),
      (row.size === null ? '-' : formatBytes(row.size)).padStart(8),
      (row.contentType ?? '-').padEnd(10),
      row.source ?? row.uid,
    ].join('  ');

  let count = 0;
  if (flags.json) await print('[');
  for await (const page of entries.pages(selector)) {
    await print(...page.slice(0, limit - count).map((row) => (flags.json ? asJson : asText)(row, count++)));
    if (count >= limit) break;
  }
  if (flags.json) await print(']');
  else if (count === 0) await print('No entries.');
}

function describeInspection({ signature, memcached, postgres, store, agree, disagreements }: Inspection): string[] {
  const held = (entry: PublicEntry | string): string[] =>
    typeof entry === 'string'
      ? [entry]
      : ['held', dimensions(entry), entry.size === null ? '-' : formatBytes(entry.size), entry.uid];
  const file = postgres && store ? [store, '', '', postgres.uid] : ['absent'];
  const table = [
    ['  Memcached', ...held(memcached === 'in-process' ? 'none' : memcached)],
    ['  Postgres', ...held(postgres ?? 'absent')],
    ['  Store', ...file],
  ];
  return [
    signature,
    ...(postgres?.job ? [`  ${JSON.stringify(postgres.job)}`] : []),
    ...(postgres?.declined ? [`  The original is served, because ${REASONS[postgres.declined]}.`] : []),
    ...columns(table),
    agree ? '  They agree.' : `  They disagree: ${disagreements.map((kind) => DISAGREEMENTS[kind]).join('; ')}.`,
    '',
  ];
}

function describeStats({ entries, bytes, retired, maxSize, largestSources, optimized, memcached }: Stats): string[] {
  const servers = memcached.map(({ server, figures }) => {
    if (figures?.curr_items === undefined) return [`Memcached ${server}`, figures ? 'gives no figures' : 'unreachable'];
    const { curr_items, bytes: used = 0, limit_maxbytes = 0, get_hits = 0, get_misses = 0, evictions = 0 } = figures;
    const traffic = `${plural(get_hits, 'hit')}, ${plural(get_misses, 'miss', 'misses')}, ${plural(evictions, 'eviction')}`;
    return [
      `Memcached ${server}`,
      `${plural(curr_items, 'item')}, ${formatBytes(used)} of ${formatBytes(limit_maxbytes)}; ${traffic}`,
    ];
  });
  const largest = largestSources.map((source) => [
    `  ${formatBytes(source.bytes)}`,
    plural(source.entries, 'entry', 'entries'),
    source.source,
  ]);
  const { images, savedBytes, sourceBytes } = optimized;
  const unhelped = optimized.unhelped.map(({ source, bytes, reason }) => [
    `  ${formatBytes(bytes)}`,
    source,
    REASONS[reason],
  ]);
  return [
    ...columns([
      ['Entries', formatCount(entries)],
      ['Store', `${formatBytes(bytes)}${maxSize === null ? '' : ` of ${formatBytes(maxSize)}`}`],
      [
        'Superseded or collected',
        `${formatCount(retired.entries)}, with ${formatBytes(retired.bytes)} still in the store`,
      ],
      ...(images > 0
        ? [
            [
              'Optimized in place',
              `${plural(images, 'image')}; ${formatBytes(savedBytes)} saved of ${formatBytes(sourceBytes)}`,
            ],
          ]
        : []),
      ...servers,
    ]),
    ...(largest.length > 0 ? ['', 'Largest sources', ...columns(largest)] : []),
    ...(unhelped.length > 0 ? ['', 'Heaviest images that could not be helped', ...columns(unhelped)] : []),
  ];
}

function dimensions({ width, height }: PublicEntry): string {
  return width === null ? '-' : `${width}x${height}`;
}
