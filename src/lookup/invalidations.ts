import { sql } from 'kysely';
import { anyOf, secondsAgo } from '../db/expressions.ts';
import type { Postgres } from '../db/postgres.ts';
import type { Faults } from '../support/faults.ts';
import { inPages } from '../support/iterate.ts';
import { ENTRY_SECONDS } from './cache.ts';
import { type Cursor, localSubscriber, type Subscriber, sequenceOf } from './subscriber.ts';

/**
 * Messages to every node. They go in the log beside signatures, none of which can hold a `#`. `#imports` says that a
 * source's imported thumbnails were purged, and `#failures` that what failed may work now.
 */
type Broadcast = '#imports' | '#failures';

interface LogUpdate extends Omit<Cursor, 'lowWaterMark'> {
  transactions: string[];
  bytes: number;
}

const NOW = 'now';
const KEEP_SECONDS = ENTRY_SECONDS + 86_400; // by then every copy has expired by itself
const TRANSACTIONS_PER_QUERY = 20;
/** A subscriber that has missed more is reset. Either bound is about half a second of replay, or 50,000 signatures. */
const MAX_MISSED = { transactions: 5000, bytes: 2e6 };

/** The log of signatures whose entries were removed. Every node replays it to each of its caches. */
export class Invalidations {
  readonly #db: Postgres;
  readonly #faults: Faults;
  /** Each subscriber, with its replay if one is under way. A slow one does not hold up the others. */
  readonly #subscribers = new Map<Subscriber, Promise<void> | undefined>();

  constructor(db: Postgres, faults: Faults) {
    this.#db = db;
    this.#faults = faults;
  }

  subscribe(...subscribers: Subscriber[]): void {
    for (const subscriber of subscribers) this.#subscribers.set(subscriber, undefined);
  }

  async epoch(): Promise<string> {
    return (await this.#updateSince(NOW)).epoch;
  }

  /** Invalidates cached copies that are wrong although no entry was removed. */
  async append(signatures: string[]): Promise<void> {
    await this.#db.live.insertInto('invalidations').values({ signatures }).execute();
  }

  /** Reaches every node within a second or two, and this node before it resolves. */
  async broadcast(name: Broadcast): Promise<void> {
    await this.append([name]);
    await this.replay();
  }

  /** `listener` is also called when a broadcast may have been missed. */
  on(name: Broadcast, listener: () => void): void {
    this.subscribe(localSubscriber({ forget: (names) => names.includes(name) && listener(), clear: listener }));
  }

  /** Resolves once every subscriber that can be reached has applied all that was committed before this call. */
  async replay(): Promise<void> {
    await this.#replayTo([...this.#subscribers.keys()]);
  }

  /** For the timer: starts a replay for each subscriber that is not in the middle of one. */
  poll(): void {
    void this.#replayTo([...this.#subscribers.keys()].filter((subscriber) => !this.#subscribers.get(subscriber)));
  }

  async trim(): Promise<void> {
    await this.#db.bulk.deleteFrom('invalidations').where('created_at', '<', secondsAgo(KEEP_SECONDS)).execute();
  }

  #replayTo(subscribers: Subscriber[]): Promise<unknown> {
    // Subscribers with the same cursor, usually all of them, share one query.
    const shared = new Map<string, Promise<LogUpdate>>();
    const updateSince = (snapshot: string): Promise<LogUpdate> => {
      const update = shared.get(snapshot) ?? this.#updateSince(snapshot);
      shared.set(snapshot, update);
      return update;
    };
    return Promise.all(
      subscribers.map((subscriber) => {
        const replay: Promise<void> = Promise.resolve(this.#subscribers.get(subscriber))
          // After a failure its cursor has not moved, so the next replay tries again.
          .then(() =>
            this.#faults.reportAndContinue('invalidations', this.#catchUp(subscriber, updateSince), {
              which: subscriber.name,
            }),
          )
          .then(() => {
            if (this.#subscribers.get(subscriber) === replay) this.#subscribers.set(subscriber, undefined);
          });
        this.#subscribers.set(subscriber, replay);
        return replay;
      }),
    );
  }

  async #catchUp(subscriber: Subscriber, updateSince: (snapshot: string) => Promise<LogUpdate>): Promise<void> {
    const cursor = await subscriber.cursor();
    const { epoch, snapshot, transactions: missed, bytes } = await updateSince(cursor?.snapshot ?? NOW);
    if (epoch !== cursor?.epoch || missed.length > MAX_MISSED.transactions || bytes > MAX_MISSED.bytes) {
      subscriber.reset();
      return subscriber.advance({ epoch, snapshot, lowWaterMark: sequenceOf(snapshot) });
    }
    for await (const transactions of inPages(missed, TRANSACTIONS_PER_QUERY)) {
      const rows = await this.#db.live
        .selectFrom('invalidations')
        .select(sql<string[]>`to_json(signatures)`.as('signatures'))
        .where('transaction', '=', anyOf(transactions))
        .execute();
      await subscriber.forget(rows.flatMap((row) => row.signatures));
    }
    subscriber.advance({ epoch, snapshot, lowWaterMark: cursor.lowWaterMark });
  }

  async #updateSince(snapshot: string): Promise<LogUpdate> {
    const since = snapshot === NOW ? sql`pg_current_snapshot()` : sql`${snapshot}::pg_snapshot`;
    const table = `"${this.#db.schema}".entries`;
    const { rows } = await sql<LogUpdate>`
      select extract(epoch from pg_postmaster_start_time())::numeric || ' ' || pg_relation_filenode(${table}) as epoch,
        pg_current_snapshot()::text as snapshot,
        coalesce(json_agg(transaction::text), '[]') as transactions, coalesce(sum(bytes), 0) as bytes
      from (
        select transaction, pg_column_size(signatures) as bytes from ${this.#db.table('invalidations')}
        where transaction >= pg_snapshot_xmin(${since}) and transaction < pg_snapshot_xmax(pg_current_snapshot())
          and not pg_visible_in_snapshot(transaction, ${since})
        limit ${MAX_MISSED.transactions + 1}
      ) as missed`.execute(this.#db.live);
    return rows[0] as LogUpdate; // an aggregate gives one row
  }
}
