import { Inspector } from './admin/inspect/inspector.ts';
import { Purger } from './admin/purger.ts';
import { Status } from './admin/status.ts';
import { noteStore, whyNotSitesStore } from './admin/store-check.ts';
import { Verifier } from './admin/verifier.ts';
import type { Config } from './config.ts';
import { NotesTable } from './db/metadata-table.ts';
import type { Pool } from './db/pool.ts';
import { Collector } from './gc/collector.ts';
import { startTimers } from './gc/housekeeping.ts';
import { RollCall } from './gc/roll-call.ts';
import { keepToBudget } from './gc/size-budget.ts';
import { SourceSweep } from './gc/source-sweep.ts';
import { lackingMounts, noteMounts } from './gc/sweep-candidates.ts';
import { SweepQueries } from './gc/sweep-queries.ts';
import type { JobResolver } from './job/resolver.ts';
import type { UrlScheme } from './job/url-schemes.ts';
import type { Urls } from './job/urls.ts';
import type { Lookup } from './lookup/lookup.ts';
import { Figures } from './lookup/postgres/figures.ts';
import type { Maker } from './make/maker.ts';
import type { Results } from './results/results.ts';
import { MissingTable } from './revalidate/missing-table.ts';
import { Replacer } from './revalidate/replacer.ts';
import { Freshness } from './revalidate/revalidator.ts';
import type { Sources } from './sources/sources.ts';
import type { Storage } from './storage/storage.ts';
import type { Monitor } from './support/monitor.ts';
import type { Shutdown } from './support/shutdown.ts';
import { ignore, repeat } from './support/time.ts';
import type { Queue } from './tasks/queue.ts';
import { TaskTable } from './tasks/task-table.ts';
import { Worker } from './tasks/worker.ts';

const NOTE_STORE_MS = 600_000;
const PROBE_MS = 10_000;

interface Needs {
  config: Config;
  monitor: Monitor;
  shutdown: Shutdown;
  pool: Pool;
  sources: Sources;
  resolver: JobResolver;
  schemes: UrlScheme;
  urls: Urls;
  store: Storage;
  lookup: Lookup;
  results: Results;
  maker: Maker;
}

/** Looks after what has been made. */
export interface Upkeep {
  purger: Purger;
  collector: Collector;
  inspector: Inspector;
  freshness: Freshness;
  sourceSweep: SourceSweep;
  status: Status;
  tasks: TaskTable;
  newVerifier(repair: boolean): Verifier;
  /** Until this is called nothing is written to Memcached, which suits a command that only looks. */
  start(): Promise<void>;
  /** For the library and `serve`, after `start`: notes the site's store, probes it and the sources until they answer, and begins the hourly sweep. */
  startAsSite(): Promise<void>;
  whyNotSitesStore(addsFiles: boolean): Promise<string | undefined>;
  keepToBudget(): void;
  openQueue(): Promise<Queue>;
  startWorker(queue: Queue): Worker;
}

export function createUpkeep(needs: Needs): Upkeep {
  const { config, monitor, shutdown, lookup, results, maker } = needs;
  const { namespace, limits, maxSize } = config;
  const [figures, tasks] = [new Figures(lookup.db), new TaskTable(lookup.db)];
  const below = { ...needs, ...lookup, ...results, ...maker, figures, tasks, faults: monitor.faults };

  const [purger, collector, replacer] = [new Purger(below), new Collector(below), new Replacer(below)];
  const freshness = new Freshness({ ...below, purger, replacer, missing: new MissingTable(lookup.db) });
  const [queries, notes] = [new SweepQueries(lookup.db), new NotesTable(lookup.db)];
  const rollCall = new RollCall({ ...below, queries });
  const sourceSweep = new SourceSweep({ ...below, queries, notes, rollCall });
  const status = new Status({ ...below, closing: shutdown.signal, maxSize });
  monitor.metrics.gauge('tier_up', 'Whether each tier is in use.', 'tier', 'min', () =>
    Object.fromEntries(Object.entries(status.readiness().tiers).map(([name, state]) => [name, Number(state === 'up')])),
  );

  return {
    purger,
    collector,
    freshness,
    sourceSweep,
    status,
    tasks,
    inspector: new Inspector({ ...below, lackingMounts: () => lackingMounts({ config, notes }) }),
    newVerifier: (repair) => new Verifier({ ...below, servers: lookup.cache.servers }, repair),
    async start() {
      freshness.start();
      rollCall.join();
      await Promise.all([startTimers(below), monitor.faults.survive('upkeep', noteMounts({ config, notes }))]);
    },
    async startAsSite() {
      const note = (): Promise<unknown> =>
        monitor.faults.survive('upkeep', noteStore({ config, notes }), { place: 'store' });
      await note();
      // Postgres may have been down, or have been restored since.
      shutdown.add(repeat(NOTE_STORE_MS, note));
      sourceSweep.runHourly();
      let isAnswering = false;
      const probe = async (): Promise<void> => {
        if (isAnswering) return;
        const answers = [needs.sources.probe(), results.files.probe().then(() => true, ignore)];
        isAnswering = (await Promise.all(answers)).every(Boolean);
      };
      void probe();
      shutdown.add(repeat(PROBE_MS, async () => void probe()));
    },
    whyNotSitesStore: (addsFiles) => whyNotSitesStore({ ...below, notes }, addsFiles),
    keepToBudget: () => keepToBudget(config, { ...below, collector }),
    // pg-boss takes a while to load, and the library has no use for it.
    openQueue: async () => (await import('./tasks/queue.ts')).openQueue({ ...below, namespace }),
    startWorker(queue) {
      const worker = new Worker({ ...below, collector, freshness, renders: limits.renders }, queue);
      shutdown.add(() => worker.stop());
      return worker;
    },
  };
}
