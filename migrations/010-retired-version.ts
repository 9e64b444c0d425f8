import { type Kysely, sql } from 'kysely';

export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  await sql`alter table ${sql.id(schemaName)}.retired add column source_version text`.execute(db);
}
