import { sql } from 'kysely';
import { inPages } from '../support/iterate.ts';
import { ignore } from '../support/time.ts';
import { ENTRY_SECONDS } from './cache.ts';
import { type Database, type Sql, secondsAgo } from './postgres/database.ts';

/**
 * A place in the log: a Postgres snapshot, as text. A serial number would not do, because transactions commit
 * out of order. A snapshot says exactly which of them had committed.
 */
export type Position = string;

/** Something that holds copies of entries. */
export interface Follower {
  /** How far it has been told: undefined for not at all, `now` if it starts out empty. Rejects while unreachable. */
  position(): Promise<Position | 'now' | undefined>;
  forget(signatures: string[]): Promise<void>;
  advance(position: Position): void;
}

interface News {
  position: Position;
  transactions: string[];
}

const BEFORE_EVERYTHING = '1:1:';
const KEEP_SECONDS = ENTRY_SECONDS + 86_400; // by then every copy has expired by itself
const TRANSACTIONS_PER_QUERY = 20;

/** A follower inside this process. */
export function localFollower(forget: (signatures: string[]) => void): Follower {
  let told: Position = 'now';
  return {
    position: async () => told,
    forget: async (signatures) => forget(signatures),
    advance(position) {
      told = position;
    },
  };
}

/** The log of signatures whose entries were removed. Every node replays it to everything that it caches in. */
export class Invalidations {
  readonly #db: Database;
  readonly #log: Sql;
  /** Each follower, with its replay if one is under way. A slow one does not hold up the others. */
  readonly #followers = new Map<Follower, Promise<void> | undefined>();

  constructor(db: Database) {
    this.#db = db;
    this.#log = db.table('invalidations');
  }

  follow(...followers: Follower[]): void {
    for (const follower of followers) this.#followers.set(follower, undefined);
  }

  /** For copies that are wrong although no entry was removed. */
  async append(signatures: string[]): Promise<void> {
    await this.#db.query(sql`insert into ${this.#log} (signatures) values (${signatures})`);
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
    await this.#db.bulk(sql`delete from ${this.#log} where created_at < ${secondsAgo(KEEP_SECONDS)}`);
  }

  #replayTo(followers: Follower[]): Promise<unknown> {
    // Followers at one position, which is all of them as a rule, share one query.
    const shared = new Map<Position, Promise<News>>();
    const newsSince = (position: Position): Promise<News> => {
      const news = shared.get(position) ?? this.#newsSince(position);
      shared.set(position, news);
      return news;
    };
    return Promise.all(
      followers.map((follower) => {
        const replay: Promise<void> = Promise.resolve(this.#followers.get(follower))
          .then(() => this.#tell(follower, newsSince))
          .catch(ignore) // its position has not moved, so the next replay tries again
          .then(() => {
            if (this.#followers.get(follower) === replay) this.#followers.set(follower, undefined);
          });
        this.#followers.set(follower, replay);
        return replay;
      }),
    );
  }

  async #tell(follower: Follower, newsSince: (position: Position) => Promise<News>): Promise<void> {
    const news = await newsSince((await follower.position()) ?? BEFORE_EVERYTHING);
    for await (const transactions of inPages(news.transactions, TRANSACTIONS_PER_QUERY)) {
      const rows = await this.#db.query(
        sql<{
          signatures: string[];
        }>`select signatures from ${this.#log} where transaction = any(${transactions}::xid8[])`,
      );
      await follower.forget(rows.flatMap((row) => row.signatures));
    }
    follower.advance(news.position);
  }

  async #newsSince(position: Position): Promise<News> {
    const since = position === 'now' ? sql`pg_current_snapshot()` : sql`${position}::pg_snapshot`;
    const [news] = await this.#db.query(sql<News>`
      select pg_current_snapshot()::text as position, array(
        select transaction::text from ${this.#log}
        where transaction >= pg_snapshot_xmin(${since}) and transaction < pg_snapshot_xmax(pg_current_snapshot())
          and not pg_visible_in_snapshot(transaction, ${since})
      ) as transactions`);
    return news ?? { position, transactions: [] };
  }
}
