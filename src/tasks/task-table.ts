import type { Database } from '../db/database.ts';
import { anyOf, asNumber, milliseconds, secondsAgo } from '../db/expressions.ts';
import type { Postgres } from '../db/postgres.ts';

const KEEP_SECONDS = 14 * 86_400; // as long as pg-boss keeps a job that nobody takes
const LISTED = 50;

/** What became of one item of a task. For `warm`, its subject is a source. Done with an error means skipped. */
export type ItemOutcome = Omit<Database['task_outcomes'], 'task'>;

export interface Task {
  id: number;
  description: string;
  state: 'queued' | 'running' | 'done' | 'failed' | 'cancelled';
  total: number;
  done: number;
  /** Of those that are done, the files that are no pictures. */
  skipped: number;
  failed: number;
  retrying: number;
  createdAt: Date;
}

/** What people see of tasks. Each outcome has a row of its own, so work that is done twice counts once. */
export class TaskTable {
  readonly #db: Postgres;

  constructor(db: Postgres) {
    this.#db = db;
  }

  async create(description: string, total = 0): Promise<number> {
    await this.#db.bulk.deleteFrom('tasks').where('created_at', '<', secondsAgo(KEEP_SECONDS)).execute();
    const created = this.#db.live.insertInto('tasks').values({ description, total }).returning('id');
    return (await created.executeTakeFirstOrThrow()).id;
  }

  async setTotal(id: number, total: number): Promise<void> {
    await this.#db.live.updateTable('tasks').set({ total }).where('id', '=', id).execute();
  }

  async cancel(id: number): Promise<void> {
    await this.#db.live.updateTable('tasks').set({ cancelled: true }).where('id', '=', id).execute();
  }

  async isWanted(id: number): Promise<boolean> {
    const task = await this.#db.live.selectFrom('tasks').select('cancelled').where('id', '=', id).executeTakeFirst();
    return task?.cancelled === false;
  }

  async record(task: number, outcome: ItemOutcome): Promise<void> {
    const { state, error } = outcome;
    // Giving up keeps the error of the last try.
    const change = state === 'failed' && error === null ? { state } : { state, error };
    await this.#db.live
      .insertInto('task_outcomes')
      .values({ task, ...outcome })
      .onConflict((conflict) =>
        conflict.columns(['task', 'position']).doUpdateSet(change).where('task_outcomes.state', '=', 'retrying'),
      )
      .execute();
  }

  /** Of these positions, those that have been tried. */
  async states(task: number, positions: number[]): Promise<Map<number, ItemOutcome['state']>> {
    const rows = await this.#db.live
      .selectFrom('task_outcomes')
      .select(['position', 'state'])
      .where('task', '=', task)
      .where('position', '=', anyOf(positions))
      .execute();
    return new Map(rows.map(({ position, state }) => [position, state]));
  }

  failures(task: number): Promise<ItemOutcome[]> {
    return this.#db.bulk
      .selectFrom('task_outcomes')
      .select(['position', 'subject', 'state', 'error'])
      .where('task', '=', task)
      .where('state', '<>', 'done')
      .orderBy('position')
      .limit(LISTED)
      .execute();
  }

  /** The newest first. */
  async list(id?: number): Promise<Task[]> {
    const all = this.#db.bulk.selectFrom('tasks').select('id').orderBy('id', 'desc').limit(LISTED);
    const rows = await this.#db.bulk
      .selectFrom('tasks')
      .leftJoin('task_outcomes', 'task', 'id')
      .select(['id', 'description', 'total'])
      .select(({ fn }) =>
        (['done', 'failed', 'retrying'] as const).map((state) =>
          asNumber(fn.countAll().filterWhere('state', '=', state)).as(state),
        ),
      )
      .select(({ fn, and, eb }) =>
        asNumber(fn.countAll().filterWhere(and([eb('state', '=', 'done'), eb('error', 'is not', null)]))).as('skipped'),
      )
      .select(['cancelled', milliseconds('created_at').as('createdAt')])
      .where('id', 'in', id === undefined ? all : [id])
      .groupBy('id')
      .orderBy('id', 'desc')
      .execute();
    return rows.map(({ cancelled, ...task }) => ({
      ...task,
      createdAt: new Date(task.createdAt),
      state: cancelled ? 'cancelled' : stateOf(task),
    }));
  }
}

function stateOf({ total, done, failed, retrying }: Omit<Task, 'state' | 'createdAt'>): Task['state'] {
  if (done + failed + retrying === 0) return 'queued';
  if (done + failed < total) return 'running';
  return failed > 0 ? 'failed' : 'done';
}
