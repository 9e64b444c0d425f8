import type { Socket } from 'node:net';
import memjs from 'memjs';
import type { MemcachedAddress } from '../../config.ts';
import { afterDeadline } from '../../support/time.ts';
import { type Command, decodeResponses, encodeBatch, type Response } from './protocol.ts';

interface Call {
  responses: Response[];
  resolve(responses: Response[]): void;
  reject(error: Error): void;
}

/**
 * One socket to one server. All of memjs's faults are mended here:
 *
 * - Its Client has no multi-get, sleeps between retries, moves keys on failover, logs to the console and has a
 *   request counter that overflows. We use its Server alone, to connect and authenticate, and match answers to
 *   calls by their order.
 * - Its Server keeps half a response across a reconnect and then reports a corrupt value as good. So a Connection
 *   never reconnects: after any fault it is thrown away.
 * - Its timeout is an idle timer that every write resets, so each call has a deadline of its own.
 * - It ignores a clean close, and reports a refused password as a string. Both fail every call, with an Error.
 * - It lets through keys and lifetimes that Memcached mistakes; see protocol.ts.
 */
export class Connection extends memjs.Server {
  readonly #deadlineMs: number;
  readonly #calls: Call[] = [];
  readonly #socket: Socket | undefined;
  #unfinished: Buffer = Buffer.alloc(0);
  #failure: Error | undefined;

  constructor({ host, port, username, password }: MemcachedAddress, deadlineMs: number) {
    super(host, port, username, password, { conntimeout: 0 });
    // Without these, memjs would take credentials from the environment.
    this.username = username;
    this.password = password;
    this.#deadlineMs = deadlineMs;
    this.sock(false, (socket) => socket.setNoDelay());
    this.#socket = this._socket;
    this.#socket?.on('close', () => this.error('the connection was closed'));
  }

  get isBroken(): boolean {
    return this.#failure !== undefined;
  }

  /** Sends all the commands in one write, and gives all that the server says to them. */
  async send(batch: Command[]): Promise<Response[]> {
    if (this.#failure) throw this.#failure;
    const bytes = encodeBatch(batch);
    const deadlineMs = this.#deadlineMs * (1 + batch.length / 5000);
    const cancel = afterDeadline(deadlineMs, () => this.error(`no answer within ${Math.round(deadlineMs)} ms`));
    return new Promise<Response[]>((resolve, reject) => {
      this.#calls.push({ responses: [], resolve, reject });
      this.sock(false, (socket) => socket.write(bytes));
    }).finally(cancel);
  }

  override responseHandler(data: Buffer): void {
    try {
      if (this.#failure) return;
      if (this.connected) {
        const bytes = this.#unfinished.length > 0 ? Buffer.concat([this.#unfinished, data]) : data;
        this.#unfinished = decodeResponses(bytes, (response) => this.#deliver(response));
      } else {
        super.responseHandler(data);
      }
    } catch (error) {
      this.error(error as Error);
    }
  }

  override error(reason: Error | string): void {
    this.#failure ??= typeof reason === 'string' ? new Error(reason) : reason;
    this.#socket?.destroy();
    for (const call of this.#calls.splice(0)) call.reject(this.#failure);
  }

  #deliver(response: Response): void {
    const [call] = this.#calls;
    if (!call) throw new Error('the server answered what was not asked');
    if (!response.isLast) call.responses.push(response);
    // A server that wants a password refuses even a NOOP.
    else if (!response.isOk) throw new Error(response.value);
    else this.#calls.shift()?.resolve(call.responses);
  }
}
