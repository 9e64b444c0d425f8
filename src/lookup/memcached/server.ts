import type { MemcachedAddress } from '../../config.ts';
import type { Faults } from '../../support/faults.ts';
import type { Metrics } from '../../support/metrics.ts';
import { Connection } from './connection.ts';
import type { Command, Response } from './protocol.ts';

const PROBE_MS = 500;

export interface ServerContext {
  deadlineMs: number;
  faults: Faults;
  metrics: Metrics;
}

/** One Memcached server. Once it fails, calls are refused at once until a probe in the background gets through. */
export class MemcachedServer {
  readonly name: string;
  readonly address: MemcachedAddress;
  readonly #context: ServerContext;
  #socket: Connection | undefined;
  #connection = 0;
  #downBecause: unknown;
  #probe: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(address: MemcachedAddress, context: ServerContext) {
    this.name = `${address.host}:${address.port}`;
    this.address = address;
    this.#context = context;
  }

  /** The number of the latest connection. */
  get connection(): number {
    return this.#connection;
  }

  /** Whether a call made now would go over that same connection. */
  isStillOn(connection: number): boolean {
    return connection === this.#connection && this.#socket?.isBroken === false && !this.#downBecause;
  }

  async send(batch: Command[]): Promise<Response[]> {
    try {
      if (this.#downBecause) throw this.#downBecause;
      return await this.#connect().send(batch);
    } catch (error) {
      this.#context.metrics.tierFaults.inc({ tier: 'memcached' });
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
    const closed = new Error('Thumbwell is closed');
    this.#isClosed = true;
    this.#downBecause = closed;
    clearInterval(this.#probe);
    this.#socket?.error(closed);
  }

  #connect(): Connection {
    if (!this.#socket || this.#socket.isBroken) {
      this.#socket = new Connection(this.address, this.#context.deadlineMs);
      this.#connection += 1;
    }
    return this.#socket;
  }

  #markDown(error: unknown): void {
    if (this.#isClosed) return;
    this.#context.faults.report('memcached', error, { place: this.name });
    this.#downBecause = error;
    const probe = (): Promise<void> =>
      this.#connect()
        .send([])
        .then(
          () => this.#markUp(),
          (reason: unknown) => this.#markDown(reason),
        );
    this.#probe ??= setInterval(probe, PROBE_MS).unref();
  }

  #markUp(): void {
    if (this.#isClosed) return;
    clearInterval(this.#probe);
    this.#probe = undefined;
    this.#downBecause = undefined;
    this.#context.faults.clear('memcached', this.name);
  }
}
