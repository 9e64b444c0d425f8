import { type Kysely, sql } from 'kysely';

// Imported entries name no source, so a purge by source cannot find them. It leaves a note here instead.
export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  const schema = sql.id(schemaName);
  await sql`
    create table ${schema}.purged_sources (
      is_prefix boolean,
      name text collate "C",
      purged_at timestamptz not null,
      primary key (is_prefix, name)
    );
    create index entries_imported on ${schema}.entries (imported) where imported;
  `.execute(db);
}
