import { ignore } from '../../support/time.ts';
import { type CacheRead, ENTRY_SECONDS } from '../cache.ts';
import type { IndexEntry } from '../entry.ts';
import type { Follower, Position } from '../invalidations.ts';
import { ABSENT, type Codec, TOMBSTONE } from './codec.ts';
import type { Command, Response } from './protocol.ts';
import type { MemcachedServer } from './server.ts';

const MARK_SECONDS = 60; // well beyond the time that a reader can spend in Postgres
const SAVE_POSITION_MS = 60_000;

/** What a server holds for a signature, for people who want to look. */
export type Holding = IndexEntry | 'absent' | 'invalidated' | 'junk' | 'unreachable';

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
    const absent = new Set<string>();
    for (const [signature, { value }] of items ?? []) {
      const holding = this.#codec.decode(signature, value);
      if (typeof holding === 'object') entries.set(signature, holding);
      else if (holding === 'absent') absent.add(signature);
    }

    const fill: CacheRead['fill'] = async (rows, lacking) => {
      if (!items || this.#invalidations !== invalidationsAtRead) return;
      const put = (signature: string, value: string, seconds: number): Command => {
        const cas = items.get(signature)?.cas;
        return { op: cas ? 'set' : 'add', key: this.#key(signature), value, seconds, cas };
      };
      const batch = [
        ...rows.map((row) => put(row.signature, this.#codec.encode(row), ENTRY_SECONDS)),
        ...lacking.map((signature) => put(signature, ABSENT, MARK_SECONDS)),
      ];
      if (batch.length > 0) await this.server.send(batch).catch(ignore);
    };
    return { entries, absent, fill };
  }

  async peek(signatures: string[]): Promise<[string, Holding][]> {
    const items = await this.#get(signatures).catch(ignore);
    return signatures.map((signature) => [
      signature,
      items ? this.#codec.decode(signature, items.get(signature)?.value ?? ABSENT) : 'unreachable',
    ]);
  }

  /** The position is also kept on the server itself, so a node that has just started knows what the server missed. */
  async position(): Promise<Position | undefined> {
    if (!this.#isBehind) return this.#position;
    const [saved] = await this.server.send([{ op: 'get', key: this.#codec.positionKey }]);
    return this.#position ?? (saved && this.#codec.unseal('', saved.value));
  }

  async forget(signatures: string[]): Promise<void> {
    this.#invalidations += 1;
    this.#savePositionAt = 0;
    const tombstones = signatures.map(
      (signature): Command => ({ op: 'set', key: this.#key(signature), value: TOMBSTONE, seconds: MARK_SECONDS }),
    );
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
    this.server
      .send([{ op: 'set', key: this.#codec.positionKey, value: this.#codec.seal('', position) }])
      .catch(ignore);
  }

  async #get(signatures: string[]): Promise<Map<string, Response>> {
    const items = new Map<string, Response>();
    const responses = await this.server.send(signatures.map((signature) => ({ op: 'get', key: this.#key(signature) })));
    for (const response of responses) if (response.isOk) items.set(signatures[response.index] ?? '', response);
    return items;
  }

  #key(signature: string): string {
    return this.#codec.prefix + signature;
  }
}
