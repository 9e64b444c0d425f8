import { crc32 } from 'node:zlib';
import type { IndexEntry } from '../entry.ts';

/** Marks a key whose entry was invalidated. */
export const TOMBSTONE = 'invalidated';
/** Marks a key that Postgres had no entry for. */
export const ABSENT = 'absent';

const FORMAT = 1;
const CHECKSUM_LENGTH = 8;

type Fields = [
  uid: string,
  contentType: string | null,
  size: number | null,
  width: number | null,
  height: number | null,
  sourceVersion: string | null,
];

/**
 * Keys and values in Memcached. A value is a checksum followed by text. The checksum also covers the key and
 * the database's identity, so junk, another key's value and what is left of a dropped database all read as misses.
 */
export class Codec {
  readonly prefix: string;
  /** Holds how far this server has been told of invalidations. */
  readonly positionKey: string;
  readonly #seed: number;

  constructor(namespace: string, databaseIdentity: string) {
    this.prefix = `${namespace}:`;
    this.positionKey = `${namespace}#position`;
    this.#seed = crc32(`${FORMAT} ${databaseIdentity}`);
  }

  encode({ signature, uid, contentType, size, width, height, sourceVersion }: IndexEntry): string {
    const fields: Fields = [uid, contentType, size, width, height, sourceVersion];
    return this.seal(signature, JSON.stringify(fields));
  }

  decode(signature: string, value: string): IndexEntry | typeof TOMBSTONE | typeof ABSENT | 'junk' {
    if (value === TOMBSTONE || value === ABSENT) return value;
    const text = this.unseal(signature, value);
    if (text === undefined) return 'junk';
    const [uid, contentType, size, width, height, sourceVersion]: Fields = JSON.parse(text);
    return { signature, uid, contentType, size, width, height, sourceVersion };
  }

  seal(name: string, text: string): string {
    return this.#checksum(name, text).toString(16).padStart(CHECKSUM_LENGTH, '0') + text;
  }

  unseal(name: string, value: string): string | undefined {
    const text = value.slice(CHECKSUM_LENGTH);
    return Number.parseInt(value.slice(0, CHECKSUM_LENGTH), 16) === this.#checksum(name, text) ? text : undefined;
  }

  #checksum(name: string, text: string): number {
    return crc32(name + text, this.#seed);
  }
}
