import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Config } from '../config.ts';
import { isLasting } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { type SignedJob, withSignature } from '../job/signature.ts';
import { uidFor } from '../job/uid.ts';
import type { IndexEntry } from '../lookup/entry.ts';
import type { Lookup } from '../lookup/lookup.ts';
import type { Lease } from '../lookup/postgres/leases.ts';
import { isTooSlow, tooSlow } from '../render/deadline.ts';
import type { Renderer } from '../render/renderer.ts';
import { type Sources, withoutQuery } from '../storage/sources.ts';
import type { Store } from '../storage/store.ts';
import type { Details, Faults } from '../support/faults.ts';
import type { Logger } from '../support/log.ts';
import { type Metrics, secondsSince } from '../support/metrics.ts';
import { withDeadline } from '../support/time.ts';
import { Failures } from './failures.ts';
import { type Flight, Flights } from './flights.ts';
import type { Sweeper } from './sweeper.ts';
import type { Thumbnail } from './thumbnail.ts';
import { type Opened, type Visit, Visits } from './visits.ts';

const FIRST_POLL_MS = 15;
const LONGEST_POLL_MS = 250;
const KEEP_UNRECORDED_MS = 4000; // within the five seconds in which a purge must hold

interface Parts {
  config: Config;
  lookup: Lookup;
  sources: Sources;
  renderer: Renderer;
  store: Store;
  sweeper: Sweeper;
  faults: Faults;
  log: Logger;
  metrics: Metrics;
}

/** The make flow. */
export class Maker {
  readonly failures = new Failures();
  readonly #parts: Parts;
  readonly #flights: Flights<Thumbnail>;
  readonly #visits: Visits;
  /** What was rendered while no claim could be made, so that an outage does not cost a render for each request. */
  readonly #unrecorded: LRUCache<string, Thumbnail>;
  #stored = 0;

  constructor(parts: Parts) {
    const { config, lookup, renderer } = parts;
    this.#parts = parts;
    this.#unrecorded = new LRUCache({
      maxSize: Math.max(1, Math.floor(config.limits.memoryBytes / 4)),
      sizeCalculation: ({ bytes }) => bytes.length,
      ttl: KEEP_UNRECORDED_MS,
    });
    this.#flights = new Flights(config.limits, () => renderer.typicalMs);
    this.#visits = new Visits(lookup, config.limits, (source) => this.failures.ofSource(source, this.#open(source)));
  }

  /** Jobs that are waiting or running. */
  get pending(): number {
    return this.#flights.size;
  }

  /** Results that this process has stored. */
  get stored(): number {
    return this.#stored;
  }

  close(): Promise<void> {
    return this.#flights.drain();
  }

  /** Joins whoever is making it already, here or on another node. `signal` says that the caller has gone. */
  async make(job: Job, signal?: AbortSignal): Promise<Thumbnail> {
    const wanted = withSignature(job);
    this.failures.throwIfKnown(wanted);
    return this.#flights.join(wanted.signature, signal, async (flight) => {
      for (;;) {
        const made = await this.#visits.during(wanted, flight.signal, (visit) =>
          this.#makeIfOurs(wanted, visit, flight),
        );
        const thumbnail = made ?? (await this.#awaitOtherNode(wanted.signature, flight.signal));
        if (thumbnail) return thumbnail;
      }
    });
  }

  /** Undefined if another node has the claim. */
  async #makeIfOurs(wanted: SignedJob, visit: Visit, flight: Flight): Promise<Thumbnail | undefined> {
    let canRecord = true;
    let broken: IndexEntry | undefined;
    try {
      const { isOurs, standing } = await visit.claim(wanted);
      const ready = standing && (await this.#withFile(standing));
      if (ready || !isOurs) return ready;
      broken = standing;
    } catch (error) {
      // Without Postgres or the store we cannot remember a thumbnail, but we can still show one.
      this.#parts.faults.report('recording', error, detailsOf(wanted.job));
      const recent = this.#unrecorded.get(wanted.signature);
      if (recent) return recent;
      canRecord = false;
    }

    flight.isOutdated = () => visit.lease.isLost;
    const rendered = await this.#render(wanted, visit, flight.signal).catch(async (error: unknown) => {
      // An entry whose file may yet be made again stays, so that `verify` still finds it.
      if (broken && isLasting(error)) await this.#inTime(wanted.job, this.#retire(broken, wanted.job));
      throw error;
    });
    const recorded = canRecord
      ? await this.#inTime(wanted.job, this.#record(rendered, wanted.job, visit.lease, broken))
      : undefined;
    if (!canRecord) this.#unrecorded.set(wanted.signature, rendered);
    this.#report(wanted.job, recorded ?? rendered);
    return recorded ?? rendered;
  }

  /** File, then row, then Memcached. */
  async #record(rendered: Thumbnail, job: Job, lease: Lease, broken?: IndexEntry): Promise<Thumbnail | undefined> {
    const { lookup, store, sweeper } = this.#parts;
    const { entry, bytes } = rendered;
    await store.write(entry.uid, bytes);
    if (broken) await this.#retire(broken, job);
    const inserted = await lookup.index.refresh([entry.signature], () => lookup.entries.record(entry, job, lease));
    if (inserted.length > 0) return { ...rendered, from: 'stored' };

    // We lost the claim: to a purge, or to a node that thought us dead and whose entry we adopt.
    await sweeper.discard([entry]);
    return this.#standing(entry.signature);
  }

  /** Undefined if the other node gave up, or died. */
  async #awaitOtherNode(signature: string, signal: AbortSignal): Promise<Thumbnail | undefined> {
    for (let pauseMs = FIRST_POLL_MS; ; pauseMs = Math.min(pauseMs * 1.5, LONGEST_POLL_MS)) {
      await sleep(pauseMs);
      signal.throwIfAborted();
      const { faults, lookup } = this.#parts;
      const isClaimed = await faults.survive('leases', lookup.leases.isClaimed(signature));
      if (!isClaimed) return faults.survive('leases', this.#standing(signature));
    }
  }

  async #standing(signature: string): Promise<Thumbnail | undefined> {
    const [entry] = await this.#parts.lookup.entries.read([signature]);
    return entry && this.#withFile(entry);
  }

  async #withFile(entry: IndexEntry): Promise<Thumbnail | undefined> {
    const bytes = await this.#parts.store.read(entry.uid);
    return typeof bytes === 'string' ? undefined : { entry, bytes, from: 'postgres' };
  }

  /** Its job is kept, so that its stored URL lives on even if the new file gets another name. */
  async #retire(broken: IndexEntry, job: Job): Promise<void> {
    this.#parts.faults.report('stored_file', new Error(`${broken.uid} was lost`), detailsOf(job));
    await this.#parts.lookup.retire([broken], { keepJob: true, keepFileSeconds: 0 });
  }

  /** Bookkeeping that fails, or takes too long, must not cost a request its answer. */
  #inTime<T>(job: Job, work: Promise<T>): Promise<T | undefined> {
    const { storageMs, databaseMs } = this.#parts.config.limits;
    const late = (): Error => new Error('It took longer than limits.storageMs and limits.databaseMs together');
    return this.#parts.faults.survive('recording', withDeadline(work, storageMs + databaseMs, late), detailsOf(job));
  }

  async #open(source: string): Promise<Opened> {
    const { bytes, version, release } = await this.#parts.sources.read(source);
    const picture = await this.#parts.renderer.open(bytes);
    return { picture, version, close: () => picture.isIdle && release() };
  }

  async #render({ job, signature }: SignedJob, visit: Visit, signal: AbortSignal): Promise<Thumbnail> {
    const { config, metrics } = this.#parts;
    const { picture, version } = await visit.open();
    const start = performance.now();
    const rendering = picture.render(
      job,
      [...visit.jobs.keys()].map((each) => each.job),
      signal,
    );
    // sharp cannot stop an AVIF encode, so those who wait have a deadline of their own.
    const timely = withDeadline(rendering, config.limits.waitMs + config.limits.renderMs, tooSlow);
    const { bytes, format, width, height } = await this.failures.ofJob(signature, timely).catch((error: unknown) => {
      if (isTooSlow(error)) this.#parts.faults.report('render', error, detailsOf(job));
      throw error;
    });
    metrics.renderSeconds.observe({ format }, secondsSince(start));

    const uid = uidFor(config.namespace, signature, bytes, format);
    const entry = {
      signature,
      uid,
      contentType: `image/${format}`,
      size: bytes.length,
      width,
      height,
      sourceVersion: version,
      usedAt: new Date(),
    };
    return { entry, bytes, from: 'unrecorded' };
  }

  #report(job: Job, { entry: { signature, size }, from }: Thumbnail): void {
    const outcome = from === 'stored' ? 'stored' : 'unrecorded';
    if (from === 'stored') this.#stored += 1;
    this.#parts.metrics.renders.inc({ outcome });
    this.#parts.log.info({ source: withoutQuery(job.source), signature, bytes: size, outcome }, 'Rendered');
  }
}

function detailsOf({ source }: Job): Details {
  return { source: withoutQuery(source) };
}
