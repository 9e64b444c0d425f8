import { hasCode, isLasting } from '../errors.ts';
import type { HashedJob } from '../job/signature.ts';
import { withoutQuery } from '../job/source.ts';
import type { HotFiles } from '../results/hot-files.ts';
import type { Result } from '../results/result.ts';
import type { Faults } from '../support/faults.ts';
import { ignore } from '../support/time.ts';
import type { Failures } from './failures.ts';
import type { Flight, Flights } from './flights.ts';
import type { Locator } from './locator.ts';
import type { OtherNodes } from './other-nodes.ts';
import type { Recorder } from './recorder.ts';
import type { SourceBatch } from './source-batch.ts';
import type { SourceBatches } from './source-batches.ts';

interface Needs {
  locator: Pick<Locator, 'locate'>;
  hotFiles: Pick<HotFiles, 'read'>;
  failures: Pick<Failures, 'throwIfKnown'>;
  flights: Flights<Result>;
  batches: SourceBatches;
  otherNodes: OtherNodes;
  recorder: Recorder;
  faults: Faults;
}

/** Whoever wants a result. Its `signal` says that it has gone, and is read only on a miss, since it costs to make. */
export interface Caller {
  readonly signal?: AbortSignal;
}

/** The make flow, and the one way to get a job's result. */
export class FindOrMake {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  async get(wanted: HashedJob, caller: Caller = {}): Promise<Result> {
    return (await this.#findStored(wanted)) ?? this.#joinFlight(wanted, caller);
  }

  /** Undefined if there is no entry, its file is bad, or Postgres or the store is down. */
  async #findStored(wanted: HashedJob): Promise<Result | undefined> {
    const { locator, hotFiles } = this.#needs;
    const entry = (await locator.locate([wanted]).catch(undefinedIfDown))?.get(wanted.signature);
    return entry && hotFiles.read(entry);
  }

  /** All the callers in this process who want one job share one flight. */
  #joinFlight(wanted: HashedJob, { signal }: Caller): Promise<Result> {
    const { failures, flights } = this.#needs;
    failures.throwIfKnown(wanted);
    return flights.join(wanted, signal, (flight) => this.#make(wanted, flight));
  }

  /** Another node's render is awaited outside the batch, so that the wait holds no place in our queue. */
  async #make(wanted: HashedJob, flight: Flight): Promise<Result> {
    const { batches, otherNodes } = this.#needs;
    const made = await batches.inTurn(wanted, flight.signal, (batch) => this.#makeOnce(wanted, batch, flight));
    if (made !== 'held-elsewhere') return made;
    return (await otherNodes.waitFor(wanted.signature, flight.signal)) ?? this.#make(wanted, flight);
  }

  async #makeOnce(wanted: HashedJob, batch: SourceBatch, flight: Flight): Promise<Result | 'held-elsewhere'> {
    const { recorder } = this.#needs;
    const claim = await batch.claim(wanted);
    const makeMaster = claim.state === 'ours' ? (master: HashedJob): void => this.#makeMaster(master) : ignore;
    const render = (): Promise<Result> => batch.render(wanted, flight, makeMaster);
    switch (claim.state) {
      case 'already-made':
        return claim.result;
      case 'held-elsewhere':
        return claim.state;
      case 'cannot-record':
        return recorder.renderUnrecorded(wanted, render);
      case 'ours':
        return recorder.renderAndRecord(wanted, render, claim);
    }
  }

  /** It joins the batch that has just read the source, and nobody waits for it. If it exists, its claim finds that out. */
  #makeMaster(master: HashedJob): void {
    const { flights, faults } = this.#needs;
    flights
      .join(master, undefined, (flight) => this.#make(master, flight))
      .catch((error: unknown) => {
        if (!isLasting(error) && !hasCode(error, 'overloaded'))
          faults.report('backlog', error, { source: withoutQuery(master.job.source) });
      });
  }
}

function undefinedIfDown(error: unknown): undefined {
  if (hasCode(error, 'database_unavailable')) return undefined;
  throw error;
}
