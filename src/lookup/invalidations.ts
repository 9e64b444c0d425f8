import { sql } from 'kysely';
import type { Faults } from '../support/faults.ts';
import { inPages } from '../support/iterate.ts';
import { ENTRY_SECONDS } from './cache.ts';
import { anyOf, secondsAgo } from './postgres/expressions.ts';
import type { Postgres } from './postgres/postgres.ts';

/** A place in the log. */
export interface Position {
  /**
   * Names the server process and the table's file. It changes with a failover, a restore or a restart, any of which
   * can lose rows without a word in the log. So copies from another history are never believed.
   */
  history: string;
  /** Says which transactions had committed. A serial number would not do, because they commit out of order. */
  snapshot: string;
}

/** Something that holds copies of entries. */
export interface Follower {
  readonly name: string;
  /** Other processes fill it too, so it may hold copies that are older than this process. */
  readonly isShared: boolean;
  /** How far it has been told. Rejects while it is unreachable. */
  position(): Promise<Position | undefined>;
  /** Stops using all its copies, which are from another history. */
  startOver(): void;
  forget(signatures: string[]): Promise<void>;
  advance(position: Position): void;
}

interface News extends Position {
  transactions: string[];
}

const BEFORE_EVERYTHING = '1:1:';
const NOW = 'now';
const KEEP_SECONDS = ENTRY_SECONDS + 86_400; // by then every copy has expired by itself
const TRANSACTIONS_PER_QUERY = 20;

/** Follows the log for copies that are kept in this process. */
export function localFollower(copies: { forget(signatures: string[]): void; clear(): void }): Follower {
  let told: Position | undefined;
  return {
    name: 'this process',
    isShared: false,
    position: async () => told,
    startOver: () => copies.clear(),
    forget: async (signatures) => copies.forget(signatures),
    advance(position) {
      told = position;
    },
  };
}

/** The log of signatures whose entries were removed. Every node replays it to each of its caches. */
export class Invalidations {
  readonly #db: Postgres;
  readonly #faults: Faults;
  /** Each follower, with its replay if one is under way. A slow one does not hold up the others. */
  readonly #followers = new Map<Follower, Promise<void> | undefined>();

  constructor(db: Postgres, faults: Faults) {
    this.#db = db;
    this.#faults = faults;
  }

  follow(...followers: Follower[]): void {
    for (const follower of followers) this.#followers.set(follower, undefined);
  }

  async history(): Promise<string> {
    return (await this.#newsSince(NOW)).history;
  }

  /** For copies that are wrong although no entry was removed. */
  async append(signatures: string[]): Promise<void> {
    await this.#db.live.insertInto('invalidations').values({ signatures }).execute();
  }

  /** Resolves once every follower that can be reached has heard of all that was committed before this call. */
  async replay(): Promise<void> {
    await this.#replayTo([...this.#followers.keys()]);
  }

  /** For the timer: starts a replay for each follower that is not in the middle of one. */
  poll(): void {
    void this.#replayTo([...this.#followers.keys()].filter((follower) => !this.#followers.get(follower)));
  }

  async trim(): Promise<void> {
    await this.#db.bulk.deleteFrom('invalidations').where('created_at', '<', secondsAgo(KEEP_SECONDS)).execute();
  }

  #replayTo(followers: Follower[]): Promise<unknown> {
    // Followers at one position, which is all of them as a rule, share one query.
    const shared = new Map<string, Promise<News>>();
    const newsSince = (snapshot: string): Promise<News> => {
      const news = shared.get(snapshot) ?? this.#newsSince(snapshot);
      shared.set(snapshot, news);
      return news;
    };
    return Promise.all(
      followers.map((follower) => {
        const replay: Promise<void> = Promise.resolve(this.#followers.get(follower))
          // After a failure its position has not moved, so the next replay tries again.
          .then(() => this.#faults.survive('invalidations', this.#tell(follower, newsSince), { place: follower.name }))
          .then(() => {
            if (this.#followers.get(follower) === replay) this.#followers.set(follower, undefined);
          });
        this.#followers.set(follower, replay);
        return replay;
      }),
    );
  }

  async #tell(follower: Follower, newsSince: (snapshot: string) => Promise<News>): Promise<void> {
    const told = await follower.position();
    let news = await newsSince(told?.snapshot ?? NOW);
    if (news.history !== told?.history) {
      follower.startOver();
      news = follower.isShared ? await newsSince(BEFORE_EVERYTHING) : { ...news, transactions: [] };
    }
    for await (const transactions of inPages(news.transactions, TRANSACTIONS_PER_QUERY)) {
      const rows = await this.#db.live
        .selectFrom('invalidations')
        .select('signatures')
        .where('transaction', '=', anyOf(transactions))
        .execute();
      await follower.forget(rows.flatMap((row) => row.signatures));
    }
    follower.advance({ history: news.history, snapshot: news.snapshot });
  }

  async #newsSince(snapshot: string): Promise<News> {
    const since = snapshot === NOW ? sql`pg_current_snapshot()` : sql`${snapshot}::pg_snapshot`;
    const table = `"${this.#db.schema}".entries`;
    const { rows } = await sql<News>`
      select extract(epoch from pg_postmaster_start_time()) || ' ' || pg_relation_filenode(${table}) as history,
      pg_current_snapshot()::text as snapshot, array(
        select transaction::text from ${this.#db.table('invalidations')}
        where transaction >= pg_snapshot_xmin(${since}) and transaction < pg_snapshot_xmax(pg_current_snapshot())
          and not pg_visible_in_snapshot(transaction, ${since})
      ) as transactions`.execute(this.#db.live);
    return rows[0] as News; // a select with no table gives one row
  }
}
