import { sql } from 'kysely';
import { type Database, type Sql, secondsAgo } from '../../lookup/postgres/database.ts';

const KEEP_SECONDS = 14 * 86_400; // as long as pg-boss keeps a job that nobody takes
const LISTED = 50;

export interface Outcome {
  position: number;
  /** A source, for `warm`. */
  subject: string;
  state: 'done' | 'retrying' | 'failed';
  error: string | null;
}

export interface Task {
  id: number;
  description: string;
  state: 'queued' | 'running' | 'done' | 'failed' | 'cancelled';
  total: number;
  done: number;
  failed: number;
  retrying: number;
  createdAt: Date;
}

/** What people see of tasks. Each outcome has a row of its own, so work that is done twice counts once. */
export class TaskTable {
  readonly #db: Database;
  readonly #tasks: Sql;
  readonly #outcomes: Sql;

  constructor(db: Database) {
    this.#db = db;
    this.#tasks = db.table('tasks');
    this.#outcomes = db.table('task_outcomes');
  }

  async create(description: string, total = 0): Promise<number> {
    await this.#db.bulk(sql`delete from ${this.#tasks} where created_at < ${secondsAgo(KEEP_SECONDS)}`);
    const [task] = await this.#db.query(
      sql<{
        id: number;
      }>`insert into ${this.#tasks} (description, total) values (${description}, ${total}) returning id`,
    );
    return task?.id ?? 0;
  }

  async setTotal(id: number, total: number): Promise<void> {
    await this.#db.query(sql`update ${this.#tasks} set total = ${total} where id = ${id}`);
  }

  async cancel(id: number): Promise<void> {
    await this.#db.query(sql`update ${this.#tasks} set cancelled = true where id = ${id}`);
  }

  async isWanted(id: number): Promise<boolean> {
    return (await this.#db.query(sql`select from ${this.#tasks} where id = ${id} and not cancelled`)).length > 0;
  }

  async record(id: number, { position, subject, state, error }: Outcome): Promise<void> {
    await this.#db.query(sql`
      insert into ${this.#outcomes} values (${id}, ${position}, ${subject}, ${state}, ${error})
      on conflict (task, position) do update set state = excluded.state,
        -- Giving up keeps the last error.
        error = case when excluded.state <> 'done' then coalesce(excluded.error, task_outcomes.error) end
      where task_outcomes.state = 'retrying'`);
  }

  /** Of these positions, those that have been tried. */
  async states(id: number, positions: number[]): Promise<Map<number, Outcome['state']>> {
    const rows = await this.#db.query(sql<Outcome>`
      select position, state from ${this.#outcomes} where task = ${id} and position = any(${positions})`);
    return new Map(rows.map(({ position, state }) => [position, state]));
  }

  failures(id: number): Promise<Outcome[]> {
    return this.#db.bulk(sql<Outcome>`
      select position, subject, state, error from ${this.#outcomes}
      where task = ${id} and state <> 'done' order by position limit ${LISTED}`);
  }

  /** The newest first. */
  async list(id?: number): Promise<Task[]> {
    const rows = await this.#db.bulk(sql<Omit<Task, 'state'> & { cancelled: boolean }>`
      select id, description, total, done, failed, retrying, cancelled, created_at as "createdAt"
      from (select * from ${this.#tasks} where ${id === undefined ? sql`true` : sql`id = ${id}`} order by id desc limit ${LISTED}) tasks,
      lateral (
        select count(*) filter (where state = 'done')::int as done, count(*) filter (where state = 'failed')::int as failed,
          count(*) filter (where state = 'retrying')::int as retrying
        from ${this.#outcomes} where task = id
      ) counts order by id desc`);
    return rows.map(({ cancelled, ...task }) => ({ ...task, state: cancelled ? 'cancelled' : stateOf(task) }));
  }
}

function stateOf({ total, done, failed, retrying }: Omit<Task, 'state'>): Task['state'] {
  if (done + failed + retrying === 0) return 'queued';
  if (done + failed < total) return 'running';
  return failed > 0 ? 'failed' : 'done';
}
