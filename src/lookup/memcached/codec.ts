import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import type { CacheValue } from '../cache.ts';
import type { Entry } from '../entry.ts';
import type { Position } from '../invalidations.ts';

/** Marks a key whose entry was invalidated. */
export const TOMBSTONE = 'invalidated';
/** Marks a key that Postgres had no entry for. */
export const ABSENT = 'absent';

const FORMAT = 2;
const CHECKSUM_LENGTH = 8;
const MAX_REMEMBERED = 50_000;
const SHAPED_LIKE_AN_ENTRY = /^[0-9a-f]{8}.+(\n.*){5,}$/;

/**
 * Values in Memcached, for one history of the database. A value is a checksum, and then the entry's fields, one to a
 * line: none can hold a line break. The checksum also covers the signature and the history, so junk, another key's
 * value and what is left from before a failover all read as misses.
 */
export class Codec {
  readonly history: string;
  readonly #seed: number;
  /** Checking and parsing a value costs as much as fetching it, and the same ones come back on every view of a page. */
  readonly #decoded = new LRUCache<string, { value: string; entry: Entry }>({ max: MAX_REMEMBERED });

  constructor(history: string) {
    this.history = history;
    this.#seed = crc32(`${FORMAT} ${history}`);
  }

  encode(entry: Entry): string {
    const fields = [entry.uid, entry.contentType, entry.size, entry.width, entry.height, entry.usedAt.getTime()];
    const { source, sourceVersion, sourceSize, sourceWidth, sourceHeight, sourceFrames } = entry;
    const ofSource = [sourceVersion, sourceSize, sourceWidth, sourceHeight, sourceFrames, source];
    return seal([...fields, ...ofSource, entry.declined, entry.dataUrl].join('\n'), crc32(entry.signature, this.#seed));
  }

  decode(signature: string, value: string): CacheValue {
    if (value === TOMBSTONE || value === ABSENT) return value;
    const last = this.#decoded.get(signature);
    if (last?.value === value) return last.entry;

    const fields = unseal(value, crc32(signature, this.#seed))?.split('\n');
    if (!fields) return SHAPED_LIKE_AN_ENTRY.test(value) ? 'outdated' : 'junk';
    const text = (): string | null => fields.shift() || null;
    const number = (field = text()): number | null => (field === null ? null : Number(field));
    const entry: Entry = {
      signature,
      uid: text() ?? '',
      contentType: text(),
      size: number(),
      width: number(),
      height: number(),
      usedAt: new Date(number() ?? 0),
      sourceVersion: text(),
      sourceSize: number(),
      sourceWidth: number(),
      sourceHeight: number(),
      sourceFrames: number(),
      source: text(),
      declined: text() as Entry['declined'],
      dataUrl: text(),
      tier: 'memcached',
    };
    this.#decoded.set(signature, { value, entry });
    return entry;
  }
}

export function encodePosition({ history, snapshot }: Position): string {
  return seal(`${history}/${snapshot}`, FORMAT);
}

export function decodePosition(value: string): Position | undefined {
  const [history, snapshot] = unseal(value, FORMAT)?.split('/') ?? [];
  return history && snapshot ? { history, snapshot } : undefined;
}

function seal(text: string, seed: number): string {
  return crc32(text, seed).toString(16).padStart(CHECKSUM_LENGTH, '0') + text;
}

function unseal(value: string, seed: number): string | undefined {
  const text = value.slice(CHECKSUM_LENGTH);
  return Number.parseInt(value.slice(0, CHECKSUM_LENGTH), 16) === crc32(text, seed) ? text : undefined;
}
