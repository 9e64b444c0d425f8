import type { Socket } from 'node:net';
import memjs, { type Response } from 'memjs';
import type { MemcachedAddress } from '../../config.ts';
import { afterDeadline } from '../../support/time.ts';

export type { Response };

// Quiet commands answer only when they have something to say, so a NOOP marks the end of each batch.
const OPCODE = { getQuietly: 0x0d, setQuietly: 0x11, addQuietly: 0x12, noop: 0x0a, stat: 0x10 };
const MAX_KEY_BYTES = 250;
const MAX_SECONDS = 30 * 86_400;
const NO_FLAGS = Buffer.alloc(4);
const NOOP = request(OPCODE.noop, '');
const RESPONSE_MAGIC = 0x81;

export const commands = {
  get: (key: string): Buffer => request(OPCODE.getQuietly, key),
  add: (key: string, value: string, seconds: number): Buffer =>
    request(OPCODE.addQuietly, key, lifetime(seconds), value),
  /** With `cas`, only if the item has not changed since it was read. */
  set(key: string, value: string, seconds: number, cas?: Buffer): Buffer {
    const command = request(OPCODE.setQuietly, key, lifetime(seconds), value);
    cas?.copy(command, 16);
    return command;
  },
  stats: (): Buffer => request(OPCODE.stat, ''),
};

interface Call {
  responses: Response[];
  resolve(responses: Response[]): void;
  reject(error: Error): void;
}

/**
 * One socket to one server. All of memjs's faults are mended here:
 *
 * - Its Client has no multi-get, sleeps between retries, moves keys on failover, logs to the console and has a
 *   request counter that overflows. We use only its Server, and match answers to calls by order, without a counter.
 * - Its Server keeps half a response across a reconnect and then reports a corrupt value as good. So a Connection
 *   never reconnects: after any fault it is thrown away.
 * - Its timeout is an idle timer that every write resets, so each call has a deadline of its own.
 * - It ignores a clean close, and reports a refused password as a string. Both fail every call, with an Error.
 */
export class Connection extends memjs.Server {
  readonly #deadlineMs: number;
  readonly #calls: Call[] = [];
  readonly #socket: Socket | undefined;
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
  send(batch: Buffer[]): Promise<Response[]> {
    if (this.#failure) return Promise.reject(this.#failure);
    const deadlineMs = this.#deadlineMs * (1 + batch.length / 5000);
    const cancel = afterDeadline(deadlineMs, () => this.error(`no answer within ${Math.round(deadlineMs)} ms`));
    return new Promise<Response[]>((resolve, reject) => {
      this.#calls.push({ responses: [], resolve, reject });
      this.sock(false, (socket) => socket.write(Buffer.concat([...batch, NOOP])));
    }).finally(cancel);
  }

  override responseHandler(data: Buffer): void {
    if (!this.#failure) super.responseHandler(data);
  }

  override respond(response: Response): void {
    const [call] = this.#calls;
    if (!call || response.header.magic !== RESPONSE_MAGIC) this.error('the server does not speak the binary protocol');
    else if (response.header.opcode === OPCODE.noop) this.#calls.shift()?.resolve(call.responses);
    else call.responses.push(response);
  }

  override error(reason: Error | string): void {
    this.#failure ??= typeof reason === 'string' ? new Error(reason) : reason;
    this.#socket?.destroy();
    for (const call of this.#calls.splice(0)) call.reject(this.#failure);
  }
}

function request(opcode: number, key: string, extras: Buffer | string = '', value = ''): Buffer {
  // The server would close the connection, under every call behind this one.
  if (Buffer.byteLength(key) > MAX_KEY_BYTES)
    throw new RangeError(`A key cannot be longer than ${MAX_KEY_BYTES} bytes`);
  return memjs.Utils.makeRequestBuffer(opcode, key, extras, value);
}

function lifetime(seconds: number): Buffer {
  // Anything longer is read as a date in 1970: the server reports success, and the item is gone.
  return Buffer.concat([NO_FLAGS, memjs.Utils.makeExpiration(Math.min(seconds, MAX_SECONDS))]);
}
