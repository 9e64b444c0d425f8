import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import type { IndexEntry } from '../entry.ts';

/** Marks a key whose entry was invalidated. */
export const TOMBSTONE = 'invalidated';
/** Marks a key that Postgres had no entry for. */
export const ABSENT = 'absent';

const FORMAT = 1;
const CHECKSUM_LENGTH = 8;
const MAX_REMEMBERED = 10_000;

/**
 * Keys and values in Memcached. A value is a checksum, and then the entry's fields, one to a line: none can hold a
 * line break. The checksum also covers the key and the database's identity, so junk, another key's value and what
 * is left of a dropped database all read as misses.
 */
export class Codec {
  readonly prefix: string;
  /** Holds how far this server has been told of invalidations. */
  readonly positionKey: string;
  readonly #seed: number;
  /** Checking and parsing a value costs as much as fetching it, and the same ones come back on every view of a page. */
  readonly #decoded = new LRUCache<string, { value: string; entry: IndexEntry }>({ max: MAX_REMEMBERED });

  constructor(namespace: string, databaseIdentity: string) {
    this.prefix = `${namespace}:`;
    this.positionKey = `${namespace}#position`;
    this.#seed = crc32(`${FORMAT} ${databaseIdentity}`);
  }

  encode({ signature, uid, contentType, size, width, height, sourceVersion }: IndexEntry): string {
    return this.seal(signature, [uid, contentType, size, width, height, sourceVersion].join('\n'));
  }

  decode(signature: string, value: string): IndexEntry | typeof TOMBSTONE | typeof ABSENT | 'junk' {
    if (value === TOMBSTONE || value === ABSENT) return value;
    const last = this.#decoded.get(signature);
    if (last?.value === value) return last.entry;

    const [uid, contentType, size, width, height, sourceVersion] = this.unseal(signature, value)?.split('\n') ?? [];
    if (!uid) return 'junk';
    const entry = {
      signature,
      uid,
      contentType: contentType || null,
      size: size ? Number(size) : null,
      width: width ? Number(width) : null,
      height: height ? Number(height) : null,
      sourceVersion: sourceVersion || null,
    };
    this.#decoded.set(signature, { value, entry });
    return entry;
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
