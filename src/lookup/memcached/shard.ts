import { ignore } from '../../support/time.ts';
import { type CacheRead, ENTRY_SECONDS } from '../cache.ts';
import type { IndexEntry } from '../entry.ts';
import type { Follower, Position } from '../invalidations.ts';
import { type Codec, TOMBSTONE } from './codec.ts';
import { commands } from './connection.ts';
import type { MemcachedServer } from './server.ts';

const TOMBSTONE_SECONDS = 30; // well beyond the time that a reader can spend in Postgres
const SAVE_POSITION_MS = 60_000;

/** What a server holds for a signature, for people who want to look. */
export type Holding = IndexEntry | 'absent' | 'invalidated' | 'junk' | 'unreachable';

interface Item {
  value: string;
  cas: Buffer;
}

/** The entries on one Memcached server. */
export class Shard implements Follower {
  readonly server: MemcachedServer;
  readonly #codec: Codec;
  #position: Position | undefined;
  #savePositionAt = 0;
  /** The server may have missed an invalidation, so its entries cannot be believed until it has caught up. */
  #isBehind = true;
  #invalidations = 0;

  constructor(server: MemcachedServer, codec: Codec) {
    this.server = server;
    this.#codec = codec;
  }

  get isUsable(): boolean {
    return this.server.isUp && !this.#isBehind;
  }

  /**
   * The race: a reader gets a row from Postgres, the row is purged, and then the reader fills. Two things stop it.
   * The fill is conditional on the key being as it was before Postgres was asked (`add` if it was empty, else
   * `cas`), which the purge's tombstone has changed. And in case the tombstone was flushed or has expired, a fill is
   * dropped if this node has passed on any invalidation meanwhile; one that it passes on later erases the fill.
   */
  async read(signatures: string[]): Promise<CacheRead> {
    const invalidationsAtRead = this.#invalidations;
    const items = this.#isBehind ? undefined : await this.#get(signatures).catch(ignore);

    const entries = new Map<string, IndexEntry>();
    for (const [signature, { value }] of items ?? []) {
      const entry = this.#codec.decode(signature, value);
      if (entry) entries.set(signature, entry);
    }

    const fill = async (rows: IndexEntry[]): Promise<void> => {
      if (!items || rows.length === 0 || this.#invalidations !== invalidationsAtRead) return;
      await this.server.send(rows.map((row) => this.#fillCommand(row, items.get(row.signature)))).catch(ignore);
    };
    return { entries, fill };
  }

  async peek(signatures: string[]): Promise<[string, Holding][]> {
    const items = await this.#get(signatures).catch(ignore);
    return signatures.map((signature) => {
      const item = items?.get(signature);
      if (!item) return [signature, items ? 'absent' : 'unreachable'];
      return [
        signature,
        item.value === TOMBSTONE ? 'invalidated' : (this.#codec.decode(signature, item.value) ?? 'junk'),
      ];
    });
  }

  /** The position is also kept on the server itself, so a node that has just started knows what the server missed. */
  async position(): Promise<Position | undefined> {
    if (!this.#isBehind) return this.#position;
    const [saved] = await this.server.send([commands.get(this.#codec.positionKey)]);
    return this.#position ?? (saved && this.#codec.unseal('', saved.val.toString()));
  }

  async forget(signatures: string[]): Promise<void> {
    this.#invalidations += 1;
    this.#savePositionAt = 0;
    const tombstones = signatures.map((signature) => commands.set(this.#key(signature), TOMBSTONE, TOMBSTONE_SECONDS));
    try {
      // If a set fails for want of memory, Memcached drops the old item, which serves as well.
      await this.server.send(tombstones);
    } catch (error) {
      this.#isBehind = true;
      throw error;
    }
  }

  advance(position: Position): void {
    this.#position = position;
    this.#isBehind = false;
    if (Date.now() < this.#savePositionAt || !this.server.isUp) return;
    this.#savePositionAt = Date.now() + SAVE_POSITION_MS;
    this.server.send([commands.set(this.#codec.positionKey, this.#codec.seal('', position), 0)]).catch(ignore);
  }

  async #get(signatures: string[]): Promise<Map<string, Item>> {
    const items = new Map<string, Item>();
    const responses = await this.server.send(signatures.map((signature) => commands.get(this.#key(signature))));
    for (const { header, key, val } of responses) {
      if (header.status !== 0) continue;
      items.set(key.toString('latin1', this.#codec.prefix.length), { value: val.toString(), cas: header.cas });
    }
    return items;
  }

  #fillCommand(entry: IndexEntry, seen: Item | undefined): Buffer {
    const [key, value] = [this.#key(entry.signature), this.#codec.encode(entry)];
    return seen ? commands.set(key, value, ENTRY_SECONDS, seen.cas) : commands.add(key, value, ENTRY_SECONDS);
  }

  #key(signature: string): string {
    return this.#codec.prefix + signature;
  }
}
