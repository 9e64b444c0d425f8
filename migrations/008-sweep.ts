import { type Kysely, sql } from 'kysely';

export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  const schema = sql.id(schemaName);
  await sql`
    -- What the nodes of one site tell each other, such as their mounts, and when the next sweep is due.
    create table ${schema}.notes (
      name text collate "C" primary key,
      value text not null,
      noted_at timestamptz not null default now()
    );

    -- What the sweep is about to take for gone. A node that has one deletes its row. An empty content means any.
    create table ${schema}.suspects (
      source text collate "C",
      content text collate "C",
      primary key (source, content)
    );
  `.execute(db);
}
