import type pg from 'pg';
import { hasCode, ThumbwellError } from '../errors.ts';
import { Breaker } from '../support/breaker.ts';
import type { Faults } from '../support/faults.ts';
import type { Metrics } from '../support/metrics.ts';
import { afterDeadline, ignore } from '../support/time.ts';
import { Connections } from './connections.ts';
import {
  diagnose,
  isAtConnectionLimit,
  isConflict,
  isOurMistake,
  isReadOnly,
  QUEUE_IS_FULL,
  READ_ONLY,
} from './diagnosis.ts';
import { destroyConnection, type PostgresServer } from './server.ts';
import { runStatement, type Session } from './session.ts';

const MAX_CALLS = 10_000;
const SUSPICIOUS_MS = 500;
const CLOSED = 'Thumbwell is closed';
const LOST_MS = 60_000;
const MIN_CONNECT_MS = 5000;

interface PoolDeps {
  server: PostgresServer;
  deadlineMs: number;
  faults: Faults;
  metrics: Metrics;
}

/** How long a new connection may take. */
export function connectDeadline(queryDeadlineMs: number): number {
  return Math.max(MIN_CONNECT_MS, queryDeadlineMs);
}

/**
 * Queries to Postgres, behind a circuit breaker. A query that is slow or fails starts a probe. If neither a new
 * connection nor an open one answers, Postgres is down: every call fails at once, until a probe gets through.
 */
export class Pool {
  readonly #deps: PoolDeps;
  readonly #connections: Connections;
  /** Each fails one call that is in flight. */
  readonly #calls = new Set<(reason: unknown) => void>();
  /** Statements that failed. When one of them works again, the fault is over. */
  readonly #failing = new Set<string>();
  readonly #closing = new AbortController();
  readonly #breaker = new Breaker({
    probe: () => this.#checkServer(),
    onDown: (reason) => this.#onDown(reason),
    onUp: () => this.#onUp(),
  });
  /** Of the latest outage. It cannot be worked out later, since the breaker keeps only a plain copy of its reason. */
  #diagnosis = '';
  #isReadOnly = false;
  #responses = 0;
  #beforeFirstUse: (() => Promise<unknown>) | undefined;

  /** `outage` is for a start while Postgres is down. No query is then sent until its `prepare` has succeeded. */
  constructor(deps: PoolDeps, outage?: { reason: unknown; prepare(): Promise<unknown> }) {
    this.#deps = deps;
    this.#connections = new Connections({
      connect: (signal) => deps.server.connect(connectDeadline(deps.deadlineMs), signal),
      onRefused: (error) =>
        isAtConnectionLimit(error) ? deps.faults.report('connection_limit', error) : this.#unavailable(error),
    });
    this.#beforeFirstUse = outage?.prepare;
    if (outage) this.#breaker.trip(outage.reason);
  }

  get isUp(): boolean {
    return this.#breaker.isUp;
  }

  query(text: string, values: readonly unknown[] = [], deadlineMs = this.#deps.deadlineMs): Promise<pg.QueryResult> {
    if (!this.isUp) return Promise.reject(this.#unavailable(this.#breaker.downBecause, this.#diagnosis));
    if (this.#calls.size >= MAX_CALLS) return Promise.reject(this.#unavailable(QUEUE_IS_FULL));

    const cancel = afterDeadline(SUSPICIOUS_MS, () => this.#breaker.suspect());
    return this.#call(text, values, deadlineMs).then(
      (result) => {
        cancel();
        if (this.#failing.has(text)) this.#endFault();
        return result;
      },
      (reason: unknown) => {
        cancel();
        if (isOurMistake(reason)) throw reason;
        this.#failing.add(text);
        this.#breaker.suspect();
        throw this.#unavailable(reason);
      },
    );
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.#breaker.close(CLOSED);
    this.#diagnosis = diagnose(CLOSED);
    for (const fail of this.#calls) fail(CLOSED);
    this.#connections.close();
    await new Promise(setImmediate); // lets the connections say goodbye
  }

  #call(text: string, values: readonly unknown[], deadlineMs: number): Promise<pg.QueryResult> {
    return new Promise((resolve, reject) => {
      const end = (): void => {
        cancel();
        leaveQueue();
        this.#calls.delete(fail);
      };
      const fail = (reason: unknown): void => {
        end();
        reject(reason);
      };
      const responsesBefore = this.#responses;
      let isSent = false;
      const cancel = afterDeadline(deadlineMs, () =>
        fail(!isSent && this.#responses > responsesBefore ? QUEUE_IS_FULL : `no answer within ${deadlineMs} ms`),
      );
      this.#calls.add(fail);
      const leaveQueue = this.#connections.borrow({
        resolve: (session) => {
          isSent = true;
          this.#run(session, text, values, deadlineMs).then(resolve, reject).finally(end);
        },
        reject: fail,
      });
    });
  }

  /**
   * A query that has passed its deadline keeps its connection for a while. Closing it would not stop a backend
   * that waits for a lock, and opening another each time would use up the server's connections.
   */
  async #run(session: Session, text: string, values: readonly unknown[], deadlineMs: number): Promise<pg.QueryResult> {
    const cancel = afterDeadline(deadlineMs + LOST_MS, () => destroyConnection(session.client));
    try {
      const result = await runStatement(session, text, values as unknown[]);
      this.#responses += 1;
      this.#connections.giveBack(session);
      return result;
    } catch (error) {
      session.isReadOnly ||= isReadOnly(error);
      // A read-only session still reads. Any other may be broken, or left inside the transaction that it began.
      if (isReadOnly(error) && !/^\s*begin/i.test(text)) this.#connections.giveBack(session);
      else this.#connections.discard(session);
      throw error;
    } finally {
      cancel();
    }
  }

  /** Rejects if Postgres is down. */
  async #checkServer(): Promise<void> {
    const { server, deadlineMs } = this.#deps;
    const timeoutMs = this.isUp ? Math.max(deadlineMs / 2, server.connectMs * 2) : connectDeadline(deadlineMs);
    const responsesBefore = this.#responses;
    const ping = this.isUp ? this.#call('select 1', [], timeoutMs).catch(ignore) : undefined;
    let session: Session;
    try {
      session = await server.connect(timeoutMs, this.#closing.signal);
    } catch (error) {
      await ping;
      if (this.#responses > responsesBefore || (this.isUp && isAtConnectionLimit(error))) return;
      throw error;
    }
    this.#connections.keepOnlyLike(session);
    this.#connections.discard(session);
    await this.#beforeFirstUse?.();
    this.#beforeFirstUse = undefined;
    if (this.#isReadOnly && !session.isReadOnly) this.#endFault();
    this.#isReadOnly = session.isReadOnly;
    if (this.isUp) this.#watchIfReadOnly();
  }

  /** Queries still read from such a server. Probes go on, to notice when it takes writes again. */
  #watchIfReadOnly(): void {
    if (!this.#isReadOnly) return;
    this.#deps.faults.report('postgres', new ThumbwellError('database_unavailable', READ_ONLY));
    this.#breaker.probeLater();
  }

  #onUp(): void {
    this.#endFault();
    this.#watchIfReadOnly();
  }

  #onDown(reason: unknown): void {
    this.#diagnosis = diagnosisOf(reason);
    this.#deps.faults.report('postgres', new ThumbwellError('database_unavailable', this.#diagnosis, reason));
    for (const fail of this.#calls) fail(reason);
    this.#connections.discardAll();
  }

  #endFault(): void {
    this.#failing.clear();
    this.#deps.faults.clear('postgres');
  }

  #unavailable(reason: unknown, diagnosis = diagnosisOf(reason)): ThumbwellError {
    const error = new ThumbwellError('database_unavailable', diagnosis, reason);
    this.#deps.metrics.tierFaults.inc({ tier: 'postgres' });
    if (!isConflict(reason)) this.#deps.faults.report('postgres', error);
    return error;
  }
}

function diagnosisOf(reason: unknown): string {
  const root = hasCode(reason, 'database_unavailable') ? reason.cause : reason;
  return hasCode(root, 'bad_setting') ? 'Postgres cannot be used as it is set up' : diagnose(root);
}
