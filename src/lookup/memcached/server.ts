import type { MemcachedAddress } from '../../config.ts';
import { explain } from '../../errors.ts';
import type { Logger } from '../../support/log.ts';
import type { Metrics } from '../../support/metrics.ts';
import { ignore } from '../../support/time.ts';
import { Connection } from './connection.ts';
import type { Command, Response } from './protocol.ts';

const PROBE_MS = 500;

export interface ServerContext {
  deadlineMs: number;
  log: Logger;
  metrics: Metrics;
}

/** One Memcached server. Once it fails, calls are refused at once until a probe in the background gets through. */
export class MemcachedServer {
  readonly name: string;
  readonly address: MemcachedAddress;
  readonly #context: ServerContext;
  #connection: Connection | undefined;
  #fault: Error | undefined;
  #probe: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(address: MemcachedAddress, context: ServerContext) {
    this.name = `${address.host}:${address.port}`;
    this.address = address;
    this.#context = context;
  }

  get isUp(): boolean {
    return this.#fault === undefined;
  }

  async send(batch: Command[]): Promise<Response[]> {
    try {
      if (this.#fault) throw this.#fault;
      return await this.#connect().send(batch);
    } catch (error) {
      this.#context.metrics.faults.inc({ tier: 'memcached' });
      this.#markDown(error);
      throw error;
    }
  }

  /** Memcached's own figures. */
  async stats(): Promise<Record<string, string>> {
    const responses = await this.send([{ op: 'stats', key: '' }]);
    return Object.fromEntries(responses.map(({ key, value }) => [key, value]));
  }

  close(): void {
    this.#isClosed = true;
    this.#fault = new Error('Thumbwell is closed');
    clearInterval(this.#probe);
    this.#connection?.error(this.#fault);
  }

  #connect(): Connection {
    if (!this.#connection || this.#connection.isBroken) {
      this.#connection = new Connection(this.address, this.#context.deadlineMs);
    }
    return this.#connection;
  }

  #markDown(error: unknown): void {
    if (this.#fault) return;
    this.#fault = new Error(explain(error));
    this.#context.log.warn({ server: this.name, reason: explain(error) }, 'Memcached is away; Postgres stands in');
    const probe = (): Promise<void> =>
      this.#connect()
        .send([])
        .then(() => this.#markUp(), ignore);
    this.#probe = setInterval(probe, PROBE_MS).unref();
  }

  #markUp(): void {
    if (this.#isClosed || !this.#fault) return;
    clearInterval(this.#probe);
    this.#fault = undefined;
    this.#context.log.info({ server: this.name }, 'Memcached is back');
  }
}
