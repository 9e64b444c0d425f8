import { type Kysely, sql } from 'kysely';

export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  const schema = sql.id(schemaName);
  await sql`
    -- A transaction id is no key: a dump that is restored into another cluster brings ids that will come again.
    alter table ${schema}.invalidations
      drop constraint invalidations_pkey,
      add column id uuid primary key default gen_random_uuid();
    create index invalidations_by_transaction on ${schema}.invalidations (transaction);

    -- Sources that have results, but that a node could not find. A node that does find one deletes its row.
    create table ${schema}.missing_sources (
      source text collate "C" primary key,
      since timestamptz not null default now()
    );
  `.execute(db);
}
