import { ignore } from '../../support/time.ts';
import { type CacheRead, ENTRY_SECONDS } from '../cache.ts';
import type { IndexEntry } from '../entry.ts';
import type { Follower, Position } from '../invalidations.ts';
import { ABSENT, Codec, type Decoded, decodePosition, encodePosition, TOMBSTONE } from './codec.ts';
import type { Command, Response } from './protocol.ts';
import type { MemcachedServer } from './server.ts';

const MARK_SECONDS = 60; // well beyond the time that a reader can spend in Postgres
const SAVE_POSITION_MS = 60_000;

/** What a server holds for a signature, for people who want to look. */
export type Holding = Decoded | 'unreachable';

/** What we know of the server at the end of one connection. The next connection may reach another server. */
interface Trust {
  connection: number;
  position: Position;
  codec: Codec;
}

/** The entries on one Memcached server. The server reports its own failures, so here they are only misses. */
export class Shard implements Follower {
  readonly isShared = true;
  readonly name: string;
  readonly server: MemcachedServer;
  readonly #prefix: string;
  /** Holds how far the server has been told of invalidations. */
  readonly #positionKey: string;
  #trust: Trust | undefined;
  /** The connection on which the replay that is under way began. */
  #replayingOn = 0;
  #savePositionAt = 0;
  #invalidations = 0;

  constructor(server: MemcachedServer, namespace: string) {
    this.name = server.name;
    this.server = server;
    this.#prefix = `${namespace}:`;
    this.#positionKey = `${namespace}#told`;
  }

  /** False while the server may have missed an invalidation. */
  get isUsable(): boolean {
    return this.#trust !== undefined && this.server.isStillOn(this.#trust.connection);
  }

  /**
   * The race: a reader gets a row from Postgres, the row is purged, and then the reader fills. Two things stop it.
   * The fill is conditional on the key being as it was before Postgres was asked (`add` if it was empty, else
   * `cas`), which the purge's tombstone has changed. And in case the tombstone was flushed or has expired, a fill is
   * dropped if this node has passed on any invalidation meanwhile; one that it passes on later erases the fill.
   */
  async read(signatures: string[]): Promise<CacheRead> {
    const [trust, invalidationsAtRead] = [this.#trust, this.#invalidations];
    const entries = new Map<string, IndexEntry>();
    const absent = new Set<string>();
    const items = this.isUsable ? await this.#get(signatures).catch(ignore) : undefined;
    if (!trust || !items) return { entries, absent, fill: async () => {} };

    for (const [signature, { value }] of items) {
      const holding = trust.codec.decode(signature, value);
      if (typeof holding === 'object') entries.set(signature, holding);
      else if (holding === 'absent') absent.add(signature);
    }

    const fill: CacheRead['fill'] = async (rows, lacking) => {
      if (!this.server.isStillOn(trust.connection) || this.#invalidations !== invalidationsAtRead) return;
      const put = (signature: string, value: string, seconds: number): Command => {
        const cas = items.get(signature)?.cas;
        return { op: cas ? 'set' : 'add', key: this.#prefix + signature, value, seconds, cas };
      };
      const batch = [
        ...rows.map((row) => put(row.signature, trust.codec.encode(row), ENTRY_SECONDS)),
        ...lacking.map((signature) => put(signature, ABSENT, MARK_SECONDS)),
      ];
      if (batch.length > 0) await this.server.send(batch).catch(ignore);
    };
    return { entries, absent, fill };
  }

  async peek(signatures: string[], history: string): Promise<[string, Holding][]> {
    const [codec, items] = [new Codec(history), await this.#get(signatures).catch(ignore)];
    return signatures.map((signature) => [
      signature,
      items ? codec.decode(signature, items.get(signature)?.value ?? ABSENT) : 'unreachable',
    ]);
  }

  /** The position is kept on the server itself, so that each new connection learns what that very server missed. */
  async position(): Promise<Position | undefined> {
    if (this.isUsable) return this.#trust?.position;
    this.#trust = undefined;
    this.#savePositionAt = 0;
    const asked = this.server.send([{ op: 'get', key: this.#positionKey }]);
    this.#replayingOn = this.server.connection;
    const [saved] = await asked;
    return saved && decodePosition(saved.value);
  }

  startOver(): void {
    this.#trust = undefined;
    this.#savePositionAt = 0;
  }

  async forget(signatures: string[]): Promise<void> {
    this.#invalidations += 1;
    this.#savePositionAt = 0;
    // If a set fails for want of memory, Memcached drops the old item, which serves as well.
    await this.server.send(
      signatures.map((signature) => ({
        op: 'set',
        key: this.#prefix + signature,
        value: TOMBSTONE,
        seconds: MARK_SECONDS,
      })),
    );
  }

  advance(position: Position): void {
    const connection = this.#replayingOn;
    if (!this.server.isStillOn(connection)) return;
    this.#trust = { connection, position, codec: this.#trust?.codec ?? new Codec(position.history) };
    if (Date.now() < this.#savePositionAt) return;
    this.#savePositionAt = Date.now() + SAVE_POSITION_MS;
    this.server.send([{ op: 'set', key: this.#positionKey, value: encodePosition(position) }]).catch(ignore);
  }

  async #get(signatures: string[]): Promise<Map<string, Response>> {
    const items = new Map<string, Response>();
    const responses = await this.server.send(signatures.map((name) => ({ op: 'get', key: this.#prefix + name })));
    for (const response of responses) if (response.isOk) items.set(signatures[response.index] ?? '', response);
    return items;
  }
}
