import { Kysely, Migrator, PostgresAdapter, PostgresDialect, sql } from 'kysely';
import pg from 'pg';
import { migrationsFor } from '../../../migrations/index.ts';
import { hasCode, ThumbwellError } from '../../errors.ts';
import { ignore } from '../../support/time.ts';
import { poolOf } from './database.ts';
import { clientConfig } from './pool.ts';

const CONNECT_MS = 10_000;
const STATEMENT_MS = 10 * 60_000;

export interface Schema {
  /** The migrations that this call ran. */
  applied: string[];
  /** Differs once the tables have been dropped or restored from a dump. */
  identity: string;
}

/** Kysely locks by session, which PgBouncer cannot honour. We hold a lock for one transaction instead. */
class AlreadyLocked extends PostgresAdapter {
  override async acquireMigrationLock(): Promise<void> {}
  override async releaseMigrationLock(): Promise<void> {}
}

class LockedDialect extends PostgresDialect {
  override createAdapter(): PostgresAdapter {
    return new AlreadyLocked();
  }
}

/** Brings the schema up to date. Nodes that start together take turns, and a failure changes nothing. */
export async function migrate(url: string, schema: string): Promise<Schema> {
  const client = new pg.Client({ ...clientConfig(url, CONNECT_MS), query_timeout: STATEMENT_MS }).on('error', ignore);
  const db = new Kysely({ dialect: new LockedDialect({ pool: poolOf((text, values) => client.query(text, values)) }) });
  try {
    await client.connect();
    await client.query('begin isolation level read committed');
    const result = await migrateLocked(db, schema);
    await client.query('commit');
    return result;
  } catch (error) {
    if (hasCode(error, 'bad_setting')) throw error;
    const place = `${client.host}:${client.port}/${client.database}`;
    throw new ThumbwellError('database_unavailable', `Cannot use the Postgres at ${place}; check DATABASE_URL`, error);
  } finally {
    await client.end();
  }
}

async function migrateLocked(db: Kysely<unknown>, schema: string): Promise<Schema> {
  await sql`select pg_advisory_xact_lock(hashtext(${`thumbwell migrations ${schema}`}))`.execute(db);

  const migrations = migrationsFor(schema);
  const done = await executed(db, schema);
  const unknown = done.filter((name) => !(name in migrations));
  if (unknown.length > 0) {
    throw new ThumbwellError(
      'bad_setting',
      `The database is newer than this Thumbwell: schema "${schema}" has migration ${unknown.join(', ')}. Upgrade Thumbwell.`,
    );
  }

  const applied = Object.keys(migrations).filter((name) => !done.includes(name));
  if (applied.length > 0) {
    const provider = { getMigrations: async () => migrations };
    const migrator = new Migrator({ db, provider, migrationTableSchema: schema, disableTransactions: true });
    const { error } = await migrator.migrateToLatest();
    if (error) throw error;
  }

  const { rows } = await sql<{ identity: string }>`
    select min(timestamp) || ' ' || min(tableoid) as identity from ${sql.id(schema, 'kysely_migration')}`.execute(db);
  return { applied, identity: rows[0]?.identity ?? '' };
}

async function executed(db: Kysely<unknown>, schema: string): Promise<string[]> {
  const tables =
    await sql`select from pg_tables where schemaname = ${schema} and tablename = 'kysely_migration'`.execute(db);
  if (tables.rows.length === 0) return [];
  const { rows } = await sql<{ name: string }>`select name from ${sql.id(schema, 'kysely_migration')}`.execute(db);
  return rows.map(({ name }) => name);
}
