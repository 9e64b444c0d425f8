import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, type RawBuilder, sql } from 'kysely';
import type { Pool } from './pool.ts';

const BULK_DEADLINE_MS = 10 * 60_000;

export type Sql = RawBuilder<unknown>;

/**
 * Runs statements in our schema. Each stands alone: no transaction or session state spans two of them, so a
 * frozen node holds no lock, and PgBouncer in transaction mode needs nothing special.
 */
export class Database {
  readonly pool: Pool;
  readonly schema: string;
  readonly #live: Kysely<unknown>;
  readonly #bulk: Kysely<unknown>;

  constructor(pool: Pool, schema: string) {
    this.pool = pool;
    this.schema = schema;
    this.#live = kyselyOver(pool);
    this.#bulk = kyselyOver(pool, BULK_DEADLINE_MS);
  }

  table(name: string): Sql {
    return sql.id(this.schema, name);
  }

  /** For a statement that a request waits for. */
  async query<Row>(statement: RawBuilder<Row>): Promise<Row[]> {
    return (await statement.execute(this.#live)).rows;
  }

  /** For upkeep, which may take minutes on a large table. */
  async bulk<Row>(statement: RawBuilder<Row>): Promise<Row[]> {
    return (await statement.execute(this.#bulk)).rows;
  }
}

export function secondsAgo(seconds: number): Sql {
  return sql`now() - make_interval(secs => ${seconds})`;
}

export function secondsAhead(seconds: number): Sql {
  return secondsAgo(-seconds);
}

function kyselyOver(pool: Pool, deadlineMs?: number): Kysely<unknown> {
  return new Kysely({
    dialect: new PostgresDialect({ pool: poolOf((text, values) => pool.query(text, values, deadlineMs)) }),
  });
}

/** Presents one query function as the pool that Kysely expects. */
export function poolOf(query: (text: string, values: unknown[]) => Promise<unknown>): PostgresPool {
  const client = { query, release: () => {} } as PostgresPoolClient;
  return { connect: async () => client, end: async () => {} };
}
