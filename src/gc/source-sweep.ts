import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../config.ts';
import type { MetadataTable } from '../db/metadata-table.ts';
import { ThumbwellError } from '../errors.ts';
import { allMounts } from '../job/mounts.ts';
import { isUrl } from '../job/source.ts';
import type { IndexWriter } from '../lookup/index-writer.ts';
import type { Leases } from '../lookup/postgres/leases.ts';
import type { Sweeper } from '../results/sweeper.ts';
import type { Sources } from '../sources/sources.ts';
import { inPages } from '../support/iterate.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Shutdown } from '../support/shutdown.ts';
import type { RollCall } from './roll-call.ts';
import { findCandidates, noteMounts, type SweepCandidate } from './sweep-candidates.ts';
import type { Suspect, SweepQueries, SweptResult } from './sweep-queries.ts';

const HOUR_MS = 3_600_000;
const LOOK_MS = 60_000;
/** A node that starts also sweeps, since it may not live for an hour. But sweeps get at most this share of the time. */
const BUSY_SHARE = 0.02;
const UNUSED_SECONDS = 7 * 86_400;
const SUSPECTS_PER_CALL = 5000;
const TURN_WAIT_MS = 60_000;
const EXAMPLES = 10;

interface SourceSweepDeps {
  queries: SweepQueries;
  metadata: MetadataTable;
  rollCall: RollCall;
  sources: Sources;
  leases: Leases;
  writer: IndexWriter;
  sweeper: Sweeper;
  monitor: Monitor;
  shutdown: Shutdown;
  config: Config;
}

export interface SweepOptions {
  /** What to do about the thumbnails of sources that are gone. */
  thumbnails: 'ignore' | 'count' | 'remove';
  dryRun?: boolean;
}

export interface SweepReport {
  /** Results in place, masters and placeholders that were removed. */
  internal: { entries: number; bytes: number; examples: string[] };
  /** The thumbnails whose source is gone, with the first few of those sources. */
  missingSources: { sources: number; entries: number; bytes: number; examples: string[] };
  /** Why some sources could not be looked for. Their results stay. */
  unchecked: string[];
  undeletable: number;
}

/** Removes the internal results of sources that are gone, and of contents that they no longer hold. */
export class SourceSweep {
  readonly #deps: SourceSweepDeps;

  constructor(deps: SourceSweepDeps) {
    this.#deps = deps;
  }

  runHourly(): void {
    const { monitor, shutdown } = this.#deps;
    let nextAt = 0;
    const runIfDue = async (): Promise<void> => {
      if (Date.now() < nextAt) return;
      const isStarting = nextAt === 0;
      nextAt = Date.now() + HOUR_MS;
      await this.#runUnlessRecent(isStarting).catch((error: unknown) => {
        if (!shutdown.signal.aborted) monitor.faults.report('upkeep', error, { place: 'sources' });
      });
    };
    const first = runIfDue();
    shutdown.add(() => first);
    shutdown.every(LOOK_MS, runIfDue);
  }

  async run(options: SweepOptions): Promise<SweepReport> {
    const report = emptyReport();
    for (const end = Date.now() + TURN_WAIT_MS; Date.now() < end; await sleep(100))
      if (await this.#deps.leases.ifAlone('#sweep', () => this.#sweep(options, report))) return report;
    throw new ThumbwellError(
      'overloaded',
      'Another node is looking for deleted sources; try again when it has finished',
    );
  }

  async #runUnlessRecent(isStarting: boolean): Promise<void> {
    const { leases, metadata, monitor } = this.#deps;
    await noteMounts(this.#deps);
    await leases.ifAlone('#sweep', async () => {
      const [start, report] = [Date.now(), emptyReport()];
      const [lastAt = 0, lastMs = 0] = (await metadata.get('sweep'))?.split(' ').map(Number) ?? [];
      if (Math.abs(start - lastAt) < Math.min(isStarting ? lastMs / BUSY_SHARE : HOUR_MS, HOUR_MS - LOOK_MS)) return;
      await this.#sweep({ thumbnails: 'ignore' }, report);
      await metadata.set('sweep', `${start} ${Date.now() - start}`);
      if (report.internal.entries + report.unchecked.length > 0)
        monitor.log.info(
          { removed: report.internal.entries, unchecked: report.unchecked },
          'Swept the results of deleted sources',
        );
    });
  }

  async #sweep(options: SweepOptions, report: SweepReport): Promise<void> {
    const { queries, rollCall, sweeper, config, shutdown } = this.#deps;
    // Nobody is sent a request for the sake of the sweep, so the results of a URL go by disuse, as sourceless ones do.
    const atUrls = allMounts(config).filter(({ location }) => isUrl(location));
    const isAtUrl = ({ source }: SweptResult): boolean =>
      !('storage' in (this.#deps.sources.locations.of(source) ?? {}));
    for await (const page of queries.unused(
      UNUSED_SECONDS,
      atUrls.map(({ prefix }) => prefix),
    ))
      await this.#remove(
        page.filter((result) => result.content === '' || isAtUrl(result)),
        options,
        report,
      );

    for await (const candidates of inPages(
      findCandidates(this.#deps, options.thumbnails !== 'ignore', report.unchecked),
      SUSPECTS_PER_CALL,
    )) {
      const held = await rollCall.heldHere(candidates.map(({ suspect }) => suspect));
      const missed = candidates.filter(({ suspect }) => !held.has(suspect));
      // Thumbnails that are only counted are worth no question to the other nodes.
      const isAsked = ({ hasInternal }: SweepCandidate): boolean =>
        !options.dryRun && (hasInternal || options.thumbnails === 'remove');
      const confirmed = await rollCall.ask(
        missed.filter(isAsked).map(({ suspect }) => suspect),
        shutdown.signal,
      );
      await this.#removeResultsOf(
        [...confirmed, ...missed.filter((one) => !isAsked(one)).map(({ suspect }) => suspect)],
        options,
        report,
      );
    }

    // No URL names a retired internal result, so nothing needs its file or its job.
    if (options.dryRun) return;
    for await (const page of inPages(await queries.forgetRetired()))
      report.undeletable += (await sweeper.sweep(page)).refused;
  }

  async #removeResultsOf(gone: Suspect[], options: SweepOptions, report: SweepReport): Promise<void> {
    const { queries, sweeper } = this.#deps;
    const { missingSources } = report;
    for await (const suspects of inPages(gone)) {
      const names = new Set(suspects.map(({ source, content }) => `${content} ${source}`));
      const results = (await queries.resultsOf(suspects.map(({ source }) => source))).filter(
        ({ source, content, isInternal }) =>
          names.has(` ${source}`) || (isInternal && names.has(`${content} ${source}`)),
      );
      const thumbnails = results.filter(({ isInternal }) => !isInternal);
      const sources = [...new Set(thumbnails.map(({ source }) => source))];
      add(missingSources, thumbnails);
      missingSources.sources += sources.length;

      const takesAll = options.thumbnails === 'remove';
      await this.#remove(takesAll ? results : results.filter(({ isInternal }) => isInternal), options, report);
      if (takesAll && !options.dryRun)
        report.undeletable += (await sweeper.sweep(await queries.forgetRetired(sources))).refused;
    }
  }

  async #remove(results: SweptResult[], { dryRun }: SweepOptions, report: SweepReport): Promise<void> {
    const { writer, sweeper } = this.#deps;
    add(
      report.internal,
      results.filter(({ isInternal }) => isInternal),
    );
    if (dryRun) return;
    for await (const page of inPages(results))
      report.undeletable += (
        await sweeper.sweep(await writer.retire(page, { keepJob: false, keepFileSeconds: 0 }))
      ).refused;
  }
}

function add(totals: SweepReport['internal'], results: SweptResult[]): void {
  totals.entries += results.length;
  for (const { size } of results) totals.bytes += size;
  totals.examples = [...new Set([...totals.examples, ...results.map(({ source }) => source)])].slice(0, EXAMPLES);
}

function emptyReport(): SweepReport {
  return {
    internal: { entries: 0, bytes: 0, examples: [] },
    missingSources: { sources: 0, entries: 0, bytes: 0, examples: [] },
    unchecked: [],
    undeletable: 0,
  };
}
