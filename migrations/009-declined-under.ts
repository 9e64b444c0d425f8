import { type Kysely, sql } from 'kysely';

export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  await sql`alter table ${sql.id(schemaName)}.entries add column declined_under integer`.execute(db);
}
