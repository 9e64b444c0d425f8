import type { Config } from '../config.ts';
import type { Privacy } from '../job/privacy.ts';
import type { Lookup } from '../lookup/lookup.ts';
import { EncoderProcesses } from '../render/encoder-processes.ts';
import { Renderer } from '../render/renderer.ts';
import type { Results } from '../results/results.ts';
import type { Sources } from '../sources/sources.ts';
import type { Monitor } from '../support/monitor.ts';
import type { Shutdown } from '../support/shutdown.ts';
import { Backlog } from './backlog.ts';
import { Claims } from './claims.ts';
import { Failures } from './failures.ts';
import { FindOrMake } from './find-or-make.ts';
import { JobRenderer } from './job-renderer.ts';
import { Masters } from './masters.ts';
import { type Probed, probe } from './probe.ts';
import { Recorder } from './recorder.ts';
import { Scheduler } from './scheduler.ts';
import { SourceWork } from './source-work.ts';
import { StoredUrls } from './stored-urls.ts';

interface Needs {
  config: Config;
  monitor: Monitor;
  shutdown: Shutdown;
  sources: Sources;
  privacy: Privacy;
  lookup: Lookup;
  results: Results;
}

/** Finds results, and makes those that are missing. Start reading at find-or-make.ts. */
export interface Maker {
  findOrMake: FindOrMake;
  /** Of in-place results. */
  backlog: Backlog;
  /** One of their own, which in-place jobs cannot fill. */
  placeholders: Backlog;
  storedUrls: StoredUrls;
  probe(bytes: Uint8Array): Promise<Probed>;
  /** On every node. */
  forgetFailures(): Promise<void>;
  renderer: Renderer;
  scheduler: Pick<Scheduler, 'load' | 'inBackground'>;
  failures: Pick<Failures, 'clear'>;
  recorder: Pick<Recorder, 'stored'>;
}

export function createMaker(needs: Needs): Maker {
  const { config, monitor, shutdown, sources, lookup, results } = needs;
  const { limits, namespace } = config;
  const scheduler = new Scheduler(limits, sources);
  const encoders = new EncoderProcesses(monitor.faults, shutdown.signal);
  const renderer = new Renderer(
    config,
    (...args) => scheduler.onCore(...args),
    (...args) => encoders.run(...args),
  );
  const failures = new Failures();
  const below = {
    ...needs,
    ...lookup,
    ...results,
    scheduler,
    renderer,
    failures,
    limits,
    faults: monitor.faults,
  };
  shutdown.add(() => scheduler.drain());
  monitor.metrics.gauge('render_queue', 'Renders, by state: running or waiting.', 'state', 'sum', () => scheduler.load);

  const claims = new Claims(below);
  const recorder = new Recorder({ ...below, claims });
  const sourceWork = new SourceWork({
    ...below,
    claims,
    recorder,
    masters: new Masters({ ...below, periodSeconds: config.revalidate }),
    jobRenderer: new JobRenderer({ ...below, namespace }),
    closing: shutdown.signal,
  });
  const findOrMake = new FindOrMake({ ...below, claims, sourceWork });

  const above = { ...below, findOrMake };
  const [backlog, placeholders] = [new Backlog(above), new Backlog(above)];
  lookup.invalidations.on('#failures', () => {
    failures.clear();
    for (const each of [backlog, placeholders]) each.forgetFailures();
  });
  return {
    findOrMake,
    renderer,
    scheduler,
    recorder,
    backlog,
    placeholders,
    failures,
    storedUrls: new StoredUrls(above),
    probe: (bytes) => probe(below, bytes),
    forgetFailures: () => lookup.invalidations.announce('#failures'),
  };
}
