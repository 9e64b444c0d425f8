// Memcached's binary protocol. memjs's own encoder and parser make several buffers for each message, which cost more
// than the round trip; here a whole batch is one buffer.

const HEADER_BYTES = 24;
const MAGIC = { request: 0x80, response: 0x81 };
// Quiet commands answer only when they have something to say, so a NOOP marks the end of each batch.
const OPCODE = { get: 0x09, set: 0x11, add: 0x12, stats: 0x10, noop: 0x0a };
const MAX_KEY_BYTES = 250;
const MAX_SECONDS = 30 * 86_400;
const NOOP: Command = { op: 'noop', key: '' };

export interface Command {
  op: keyof typeof OPCODE;
  /** ASCII. */
  key: string;
  value?: string;
  seconds?: number;
  /** Makes a `set` conditional on the item being as it was read. */
  cas?: bigint;
}

export interface Response {
  /** Of the command that this answers, within its batch. */
  index: number;
  isOk: boolean;
  isLast: boolean;
  key: string;
  value: string;
  cas: bigint;
}

export function encodeBatch(commands: Command[]): Buffer {
  const batch = [...commands, NOOP];
  const bodyBytes = ({ key, value }: Command): number =>
    key.length + (value === undefined ? 0 : 8 + Buffer.byteLength(value));
  const bytes = Buffer.allocUnsafe(batch.reduce((sum, command) => sum + HEADER_BYTES + bodyBytes(command), 0)).fill(0);

  let at = 0;
  batch.forEach((command, index) => {
    const { op, key, value, seconds = 0, cas } = command;
    // The server would close the connection, under every call behind this one.
    if (key.length > MAX_KEY_BYTES) throw new RangeError(`A key cannot be longer than ${MAX_KEY_BYTES} bytes`);
    bytes[at] = MAGIC.request;
    bytes[at + 1] = OPCODE[op];
    bytes[at + 3] = key.length;
    bytes.writeUInt32BE(bodyBytes(command), at + 8);
    bytes.writeUInt32BE(index, at + 12);
    if (cas) bytes.writeBigUInt64BE(cas, at + 16);
    if (value !== undefined) bytes[at + 4] = 8; // flags and lifetime
    at += HEADER_BYTES;
    // Anything longer is read as a date in 1970: the server reports success, and the item is gone.
    if (value !== undefined) at = bytes.writeUInt32BE(Math.min(seconds, MAX_SECONDS), at + 4);
    at += bytes.write(value === undefined ? key : key + value, at);
  });
  return bytes;
}

/** Hands on each whole response, and gives back the bytes of one that is still to be completed. */
export function decodeResponses(bytes: Buffer, onResponse: (response: Response) => void): Buffer {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let at = 0;
  while (at + HEADER_BYTES <= bytes.length) {
    if (bytes[at] !== MAGIC.response) throw new Error('the server does not speak the binary protocol');
    const keyStart = at + HEADER_BYTES + view.getUint8(at + 4);
    const valueStart = keyStart + view.getUint16(at + 2);
    const end = at + HEADER_BYTES + view.getUint32(at + 8);
    if (end > bytes.length) break;
    onResponse({
      index: view.getUint32(at + 12),
      isOk: view.getUint16(at + 6) === 0,
      isLast: bytes[at + 1] === OPCODE.noop,
      key: keyStart === valueStart ? '' : bytes.toString('latin1', keyStart, valueStart),
      value: bytes.toString(undefined, valueStart, end),
      cas: view.getBigUint64(at + 16),
    });
    at = end;
  }
  return bytes.subarray(at);
}
