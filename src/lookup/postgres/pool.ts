import pg from 'pg';
import { explain, ThumbwellError } from '../../errors.ts';
import type { Logger } from '../../support/log.ts';
import type { Metrics } from '../../support/metrics.ts';
import { afterDeadline, ignore } from '../../support/time.ts';

const CONNECTIONS = 10;
const MAX_CALLS = 10_000;
const SUSPICIOUS_MS = 500;
const PROBE_INTERVAL_MS = 500;
const LOST_MS = 60_000;

interface Context {
  url: string;
  deadlineMs: number;
  log: Logger;
  metrics: Metrics;
}

/**
 * Connections to Postgres, guarded. A query that is slow or fails starts a probe on a fresh connection. If that
 * fails too, Postgres is away: everything in flight is failed, and calls are refused until a probe gets through.
 */
export class Pool {
  readonly #context: Context;
  readonly #pool: pg.Pool;
  readonly #clients = new Set<pg.PoolClient>();
  readonly #calls = new Set<(reason: unknown) => void>();
  #fault: unknown;
  #probing: Promise<void> | undefined;
  #probeClient: pg.Client | undefined;
  #nextProbe: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(context: Context) {
    this.#context = context;
    this.#pool = new pg.Pool({
      ...clientConfig(context.url, context.deadlineMs),
      max: CONNECTIONS,
      idleTimeoutMillis: 60_000,
    });
    // A connection that breaks emits an error, which would end the process. Its query fails too, and says why.
    this.#pool.on('error', ignore);
    this.#pool.on('connect', (client) => {
      this.#clients.add(client);
      client.on('error', ignore).on('end', () => this.#clients.delete(client));
    });
  }

  get isUp(): boolean {
    return this.#fault === undefined;
  }

  query(text: string, values: readonly unknown[] = [], deadlineMs = this.#context.deadlineMs): Promise<pg.QueryResult> {
    if (this.#fault) return Promise.reject(this.#unavailable(this.#fault));
    if (this.#calls.size >= MAX_CALLS) return Promise.reject(this.#unavailable('too many queries are waiting'));

    return new Promise((resolve, reject) => {
      const timers = [
        afterDeadline(SUSPICIOUS_MS, () => this.#probe()),
        afterDeadline(deadlineMs, () => fail(`no answer within ${deadlineMs} ms`)),
      ];
      const finish = (): boolean => {
        for (const cancel of timers) cancel();
        return this.#calls.delete(fail);
      };
      const fail = (reason: unknown): void => {
        if (finish()) reject(isOurMistake(reason) ? reason : this.#unavailable(reason));
      };
      this.#calls.add(fail);
      this.#run(text, values, deadlineMs).then(
        (result) => finish() && resolve(result),
        (error: unknown) => {
          fail(error);
          if (!isOurMistake(error)) this.#probe();
        },
      );
    });
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    clearTimeout(this.#nextProbe);
    if (this.#probeClient) sever(this.#probeClient);
    const ended = this.#pool.end();
    await new Promise(setImmediate); // lets idle connections say goodbye
    this.#dropEverything('Thumbwell is closed');
    await ended;
  }

  /**
   * A query that has passed its deadline keeps its connection for a while. Closing it would not stop a backend
   * that waits for a lock, and opening another each time would use up the server's connections.
   */
  async #run(text: string, values: readonly unknown[], deadlineMs: number): Promise<pg.QueryResult> {
    const client = await this.#pool.connect();
    const cancel = afterDeadline(deadlineMs + LOST_MS, () => sever(client));
    try {
      const result = await client.query(text, values as unknown[]);
      client.release();
      return result;
    } catch (error) {
      client.release(true);
      throw error;
    } finally {
      cancel();
    }
  }

  #probe(): void {
    if (this.#isClosed) return;
    this.#probing ??= this.#isAnswering()
      .then(
        () => this.#markUp(),
        (error: unknown) => this.#markAway(error),
      )
      .finally(() => {
        this.#probing = undefined;
      });
  }

  async #isAnswering(): Promise<void> {
    const deadlineMs = this.#context.deadlineMs / 2;
    const client = new pg.Client(clientConfig(this.#context.url, 0)).on('error', ignore);
    this.#probeClient = client;
    const cancel = afterDeadline(deadlineMs, () => sever(client, new Error(`no answer within ${deadlineMs} ms`)));
    try {
      await client.connect();
      await client.query('select 1');
      await client.end();
    } catch (error) {
      sever(client);
      // "Too many connections" comes from a server that is alive, and the ones that we hold still work.
      if (!(error instanceof pg.DatabaseError && error.code === '53300')) throw error;
    } finally {
      cancel();
    }
  }

  #markUp(): void {
    if (this.#isClosed) return;
    if (this.#fault) this.#context.log.info({}, 'Postgres is back');
    this.#fault = undefined;
  }

  #markAway(reason: unknown): void {
    if (this.#isClosed) return;
    if (!this.#fault) this.#context.log.error({ reason: explain(reason) }, 'Postgres is away');
    this.#dropEverything(reason);
    clearTimeout(this.#nextProbe);
    this.#nextProbe = setTimeout(() => this.#probe(), PROBE_INTERVAL_MS).unref();
  }

  #dropEverything(reason: unknown): void {
    this.#fault = reason;
    for (const fail of this.#calls) fail(reason);
    for (const client of this.#clients) sever(client);
  }

  #unavailable(reason: unknown): ThumbwellError {
    this.#context.metrics.faults.inc({ tier: 'postgres' });
    return new ThumbwellError('database_unavailable', 'Postgres is not answering', reason);
  }
}

export function clientConfig(url: string, connectionTimeoutMillis: number): pg.ClientConfig {
  return { connectionString: url, connectionTimeoutMillis, application_name: 'thumbwell', keepAlive: true };
}

/** A polite close would wait for ever on a frozen server. */
function sever(client: pg.Client | pg.PoolClient, reason?: Error): void {
  (client as pg.Client).connection.stream.destroy(reason);
}

/** Bad data or a broken constraint (SQLSTATE classes 22 and 23) says nothing about the server's health. */
function isOurMistake(error: unknown): boolean {
  return error instanceof pg.DatabaseError && /^2[23]/.test(error.code ?? '');
}
