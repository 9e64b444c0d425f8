import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { FIELD_LIST } from '../../db/entry-fields.ts';
import type { CacheValue } from '../cache.ts';
import type { Entry } from '../entry.ts';
import type { Cursor } from '../subscriber.ts';

/** Marks a key whose entry was invalidated. */
export const TOMBSTONE = 'invalidated';
/** Marks a key that Postgres had no entry for. */
export const ABSENT = 'absent';

const FORMAT = 3;
const CHECKSUM_LENGTH = 8;
const MAX_REMEMBERED = 50_000;
const LINES = [
  { name: 'uid', type: 'text' },
  ...FIELD_LIST.slice(0, 4),
  { name: 'usedAt', type: 'time' },
  ...FIELD_LIST.slice(4),
] as const;
const SHAPED_LIKE_AN_ENTRY = /^[0-9a-f]{8}.+(\n.*){5,}$/;

/**
 * Values in Memcached, for one history of the database. A value is a checksum, the age of its writer's position, and then
 * the entry's fields, one to a line: none can hold a line break. The checksum also covers the signature and the history,
 * so junk, another key's value and what is left from before a failover all read as misses. So does one below the floor.
 */
export class Codec {
  readonly #floor: number;
  readonly #seed: number;
  /** Checking and parsing a value costs as much as fetching it, and the same ones come back on every view of a page. */
  readonly #decoded = new LRUCache<string, { value: string; entry: Entry }>({ max: MAX_REMEMBERED });

  constructor({ history, floor }: Omit<Cursor, 'snapshot'>) {
    this.#floor = floor;
    this.#seed = crc32(`${FORMAT} ${history}`);
  }

  encode(entry: Entry, age: number): string {
    const lines = LINES.map(({ name }) => (name === 'usedAt' ? entry.usedAt.getTime() : entry[name]));
    return seal([age, ...lines].join('\n'), crc32(entry.signature, this.#seed));
  }

  decode(signature: string, value: string): CacheValue {
    if (value === TOMBSTONE || value === ABSENT) return value;
    const last = this.#decoded.get(signature);
    if (last?.value === value) return last.entry;

    const fields = unseal(value, crc32(signature, this.#seed))?.split('\n');
    if (!fields) return SHAPED_LIKE_AN_ENTRY.test(value) ? 'outdated' : 'junk';
    if (Number(fields.shift()) < this.#floor) return 'outdated';
    const read: Record<string, unknown> = { signature, tier: 'memcached' };
    LINES.forEach(({ name, type }, index) => {
      const line = fields[index];
      read[name] = !line ? null : type === 'text' ? line : type === 'int' ? Number(line) : new Date(Number(line));
    });
    const entry = read as unknown as Entry;
    this.#decoded.set(signature, { value, entry });
    return entry;
  }
}

export function encodePosition({ history, snapshot, floor }: Cursor): string {
  return seal(`${history}/${snapshot}/${floor}`, FORMAT);
}

export function decodePosition(value: string): Cursor | undefined {
  const [history, snapshot, floor] = unseal(value, FORMAT)?.split('/') ?? [];
  return history && snapshot ? { history, snapshot, floor: Number(floor) } : undefined;
}

function seal(text: string, seed: number): string {
  return crc32(text, seed).toString(16).padStart(CHECKSUM_LENGTH, '0') + text;
}

function unseal(value: string, seed: number): string | undefined {
  const text = value.slice(CHECKSUM_LENGTH);
  return Number.parseInt(value.slice(0, CHECKSUM_LENGTH), 16) === crc32(text, seed) ? text : undefined;
}
