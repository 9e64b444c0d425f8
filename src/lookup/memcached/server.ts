import { systemCode } from '../../errors.ts';
import { Breaker } from '../../support/breaker.ts';
import { formatMemcachedAddress, type MemcachedAddress } from '../../support/memcached-address.ts';
import type { Monitor } from '../../support/monitor.ts';
import { findOtherProtocol, onOwnConnection, openTransport, ping } from './open-transport.ts';
import type { Transport } from './transport.ts';

const UNREACHABLE = /^E(CONNREFUSED|NOENT|NOTFOUND|AI_AGAIN|HOSTUNREACH|NETUNREACH)/;

export interface ServerDeps extends Pick<Monitor, 'faults' | 'metrics' | 'log'> {
  deadlineMs: number;
}

/** One Memcached server, behind a circuit breaker. Once it fails, calls fail at once until a probe gets through. */
export class MemcachedServer {
  readonly name: string;
  readonly #deps: ServerDeps;
  readonly #breaker = new Breaker({
    probe: () => ping(this.#connect()),
    onDown: (error) => this.#onDown(error),
    onUp: () => this.#onUp(),
  });
  #address: MemcachedAddress;
  #transport: Transport | undefined;
  #connection = 0;
  #hasTriedProtocols = false;
  #isClosed = false;

  constructor(address: MemcachedAddress, deps: ServerDeps) {
    this.name = address.name;
    this.#address = address;
    this.#deps = deps;
  }

  get address(): MemcachedAddress {
    return this.#address;
  }

  /** The number of the latest connection. */
  get connection(): number {
    return this.#connection;
  }

  /** Whether a call made now would go over that same connection. */
  isStillOn(connection: number): boolean {
    return connection === this.#connection && this.#transport?.isBroken === false && this.#breaker.isUp;
  }

  /** A failure is reported here, so a caller may simply take it as a miss. */
  async call<T>(use: (transport: Transport) => Promise<T>): Promise<T> {
    try {
      if (!this.#breaker.isUp) throw this.#breaker.downBecause;
      return await use(this.#connect());
    } catch (error) {
      this.#deps.metrics.tierFaults.inc({ tier: 'memcached' });
      this.#breaker.trip(error);
      throw error;
    }
  }

  /** A proxy answers `stats` by closing the connection, which is no fault. */
  stats(): Promise<Record<string, string>> {
    return onOwnConnection(this.#address, this.#deps.deadlineMs, (transport) => transport.stats());
  }

  close(): void {
    const closed = new Error('Thumbwell is closed');
    this.#isClosed = true;
    this.#breaker.close(closed);
    this.#transport?.close(closed);
  }

  #connect(): Transport {
    if (!this.#transport || this.#transport.isBroken) {
      this.#transport = openTransport(this.#address, this.#deps.deadlineMs);
      this.#connection += 1;
    }
    return this.#transport;
  }

  #onDown(error: unknown): void {
    this.#deps.faults.report('memcached', error, { which: this.name });
    if (!this.#hasTriedProtocols && !UNREACHABLE.test(systemCode(error) ?? '')) void this.#tryOtherProtocols();
  }

  #onUp(): void {
    this.#hasTriedProtocols = false;
    this.#deps.faults.clear('memcached', this.name);
  }

  async #tryOtherProtocols(): Promise<void> {
    this.#hasTriedProtocols = true;
    const other = await findOtherProtocol(this.#address, this.#deps.deadlineMs);
    if (!other || this.#isClosed) return;
    // The address of a Unix socket cannot name a protocol, so there we take the one that works.
    if ('path' in other.endpoint) this.#address = other;
    else
      this.#deps.log.error(
        { server: this.name },
        `Memcached speaks another protocol; list it as ${formatMemcachedAddress(other)}`,
      );
  }
}
