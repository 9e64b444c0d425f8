import { type Kysely, sql } from 'kysely';

export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  // A placeholder's file as a data URL, so that a page gets it from the index.
  await sql`alter table ${sql.id(schemaName)}.entries add column data_url text`.execute(db);
}
