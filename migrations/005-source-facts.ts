import { type Kysely, sql } from 'kysely';

export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  const schema = sql.id(schemaName);
  await sql`
    -- Null in older rows, until their source is next read.
    alter table ${schema}.entries
      add column source_size integer,
      add column source_width integer,
      add column source_height integer,
      add column source_frames integer;
  `.execute(db);
}
