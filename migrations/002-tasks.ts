import { type Kysely, sql } from 'kysely';

// What people see of a task. The work itself is queued in pg-boss, which migrates its own schema.
export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  const schema = sql.id(schemaName);
  await sql`
    create table ${schema}.tasks (
      id integer primary key generated always as identity,
      description text not null,
      total integer not null default 0,
      cancelled boolean not null default false,
      created_at timestamptz not null default now()
    );
    create table ${schema}.task_outcomes (
      task integer references ${schema}.tasks on delete cascade,
      position integer,
      subject text not null,
      state text not null check (state in ('done', 'retrying', 'failed')),
      error text,
      primary key (task, position)
    );
  `.execute(db);
}
