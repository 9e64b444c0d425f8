import { Kysely, PostgresDialect, type PostgresPool, type PostgresPoolClient, type RawBuilder, sql } from 'kysely';
import type { Database } from './database.ts';
import type { Pool } from './pool.ts';

const BULK_DEADLINE_MS = 10 * 60_000;

/**
 * Builds and runs statements in our schema. No transaction or session state spans two statements. So a frozen node
 * holds no lock, and PgBouncer in transaction mode needs nothing special.
 */
export class Postgres {
  readonly schema: string;
  /** For statements that a request waits for. */
  readonly live: Kysely<Database>;
  /** For background work, which may take minutes on a large table. */
  readonly bulk: Kysely<Database>;

  constructor(pool: Pool, schema: string) {
    const within = (deadlineMs?: number): Kysely<Database> => {
      const dialect = new PostgresDialect({ pool: poolOf((text, values) => pool.query(text, values, deadlineMs)) });
      return new Kysely<Database>({ dialect }).withSchema(schema);
    };
    this.schema = schema;
    this.live = within();
    this.bulk = within(BULK_DEADLINE_MS);
  }

  /** For raw SQL. */
  table(name: keyof Database): RawBuilder<unknown> {
    return sql.id(this.schema, name);
  }
}

/** Presents one query function as the pool that Kysely expects. */
export function poolOf(query: (text: string, values: unknown[]) => Promise<unknown>): PostgresPool {
  const client = { query, release: () => {} } as PostgresPoolClient;
  return { connect: async () => client, end: async () => {} };
}
