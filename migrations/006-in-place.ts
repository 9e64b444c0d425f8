import { type Kysely, sql } from 'kysely';

export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  // Why optimize() serves the source as it is. The file of such an entry is empty.
  await sql`alter table ${sql.id(schemaName)}.entries add column declined text`.execute(db);
}
