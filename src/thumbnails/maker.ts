import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../config.ts';
import { hasCode } from '../errors.ts';
import type { Job } from '../job/job.ts';
import { signatureOf } from '../job/signature.ts';
import { uidFor } from '../job/uid.ts';
import type { Lookup } from '../lookup/lookup.ts';
import type { Lease } from '../lookup/postgres/leases.ts';
import { tooSlow } from '../render/picture.ts';
import type { Renderer } from '../render/renderer.ts';
import { type Sources, withoutQuery } from '../storage/sources.ts';
import type { Store } from '../storage/store.ts';
import type { Logger } from '../support/log.ts';
import { type Metrics, secondsSince } from '../support/metrics.ts';
import { ignore, withDeadline } from '../support/time.ts';
import { Failures } from './failures.ts';
import { type Flight, Flights } from './flights.ts';
import type { Sweeper } from './sweeper.ts';
import type { Thumbnail } from './thumbnail.ts';
import { type Opened, type Visit, Visits } from './visits.ts';

const FIRST_POLL_MS = 15;
const LONGEST_POLL_MS = 250;

interface Parts {
  config: Config;
  lookup: Lookup;
  sources: Sources;
  renderer: Renderer;
  store: Store;
  sweeper: Sweeper;
  log: Logger;
  metrics: Metrics;
}

/** The make flow. */
export class Maker {
  readonly failures = new Failures();
  readonly #parts: Parts;
  readonly #flights: Flights<Thumbnail>;
  readonly #visits: Visits;

  constructor(parts: Parts) {
    const { config, lookup, renderer } = parts;
    this.#parts = parts;
    this.#flights = new Flights(config.limits, () => renderer.typicalMs);
    this.#visits = new Visits(lookup.leases, config.limits, (source) =>
      this.failures.ofSource(source, this.#open(source)),
    );
  }

  /** Jobs that are waiting or running. */
  get pending(): number {
    return this.#flights.size;
  }

  /** Joins whoever is making it already, here or on another node. `signal` says that the caller has gone. */
  async make(job: Job, signal?: AbortSignal): Promise<Thumbnail> {
    const signature = signatureOf(job);
    this.failures.throwIfKnown(job, signature);
    return this.#flights.join(signature, signal, async (flight) => {
      for (;;) {
        const made = await this.#visits.during(job, flight.signal, (visit) =>
          this.#makeIfOurs(job, signature, visit, flight),
        );
        const thumbnail = made ?? (await this.#awaitOtherNode(signature, flight.signal));
        if (thumbnail) return thumbnail;
      }
    });
  }

  /** Undefined if another node has the claim. */
  async #makeIfOurs(job: Job, signature: string, visit: Visit, flight: Flight): Promise<Thumbnail | undefined> {
    flight.isOutdated = () => visit.lease.isLost;
    let canRecord = true;
    try {
      if (!(await visit.lease.claim([signature])).has(signature)) {
        flight.isOutdated = () => false;
        return undefined;
      }
      const standing = await this.#lookAgain(signature, 'retire');
      if (standing) return standing;
    } catch (error) {
      // Without Postgres or the store we cannot remember a thumbnail, but we can still show one.
      if (!hasCode(error, 'database_unavailable', 'storage_failed', 'storage_forbidden', 'storage_timeout'))
        throw error;
      canRecord = false;
    }

    const rendered = await this.#render(job, signature, visit, flight.signal);
    const thumbnail = (canRecord && (await this.#record(rendered, job, visit.lease).catch(ignore))) || rendered;
    this.#report(job, thumbnail);
    return thumbnail;
  }

  /** File, then row, then Memcached. */
  async #record(rendered: Thumbnail, job: Job, lease: Lease): Promise<Thumbnail | undefined> {
    const { lookup, store, sweeper } = this.#parts;
    const { entry, bytes } = rendered;
    await store.write(entry.uid, bytes);
    const inserted = await lookup.index.refresh([entry.signature], () => lookup.entries.record(entry, job, lease));
    if (inserted.length > 0) return { ...rendered, from: 'stored' };

    // We lost the claim: to a purge, or to a node that thought us dead and whose entry we adopt.
    await sweeper.discard([entry]);
    return this.#lookAgain(entry.signature, 'leave');
  }

  /** Asks Postgres itself, and reads the file. Only the holder of the claim may retire an entry whose file is bad. */
  async #lookAgain(signature: string, ifFileIsBad: 'retire' | 'leave'): Promise<Thumbnail | undefined> {
    const { lookup, store } = this.#parts;
    const [entry] = await lookup.entries.read([signature]);
    if (!entry) return undefined;
    const bytes = await store.read(entry.uid);
    if (typeof bytes !== 'string') return { entry, bytes, from: 'postgres' };
    if (ifFileIsBad === 'retire') {
      this.#parts.log.warn({ uid: entry.uid }, `A stored file is ${bytes}; making it again`);
      await lookup.retire([entry], { keepJob: true, keepFileSeconds: 0 });
    }
    return undefined;
  }

  /** Undefined if the other node gave up, or died. */
  async #awaitOtherNode(signature: string, signal: AbortSignal): Promise<Thumbnail | undefined> {
    for (let pauseMs = FIRST_POLL_MS; ; pauseMs = Math.min(pauseMs * 1.5, LONGEST_POLL_MS)) {
      await sleep(pauseMs);
      signal.throwIfAborted();
      const isClaimed = await this.#parts.lookup.leases.isClaimed(signature).catch(ignore);
      if (!isClaimed) return this.#lookAgain(signature, 'leave').catch(ignore);
    }
  }

  async #open(source: string): Promise<Opened> {
    const { bytes, version } = await this.#parts.sources.read(source);
    return { picture: await this.#parts.renderer.open(bytes), version };
  }

  async #render(job: Job, signature: string, visit: Visit, signal: AbortSignal): Promise<Thumbnail> {
    const { config, metrics } = this.#parts;
    const { picture, version } = await visit.open();
    const start = performance.now();
    // sharp cannot stop an AVIF encode or a processor, so those who wait have a deadline of their own.
    const rendering = withDeadline(
      picture.render(job, [...visit.jobs], signal),
      config.limits.waitMs + config.limits.renderMs,
      tooSlow,
    );
    const { bytes, format, width, height } = await this.failures.ofJob(signature, rendering);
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
    };
    return { entry, bytes, from: 'unrecorded' };
  }

  #report(job: Job, { entry, from }: Thumbnail): void {
    const outcome = from === 'stored' ? 'stored' : 'unrecorded';
    this.#parts.metrics.renders.inc({ outcome });
    this.#parts.log.info(
      { source: withoutQuery(job.source), signature: entry.signature, bytes: entry.size, outcome },
      'Rendered',
    );
  }

  close(): Promise<void> {
    return this.#flights.drain();
  }
}
