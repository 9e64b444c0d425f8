import { sql } from 'kysely';
import { NOW, secondsAgo } from '../db/expressions.ts';
import type { Postgres } from '../db/postgres.ts';
import { ThumbwellError } from '../errors.ts';
import { Interrupted } from '../render/deadline.ts';
import type { Faults } from '../support/faults.ts';

const PREFIX = 'attempt ';
/** The backoff after one attempt, by what became of it. One that is still `started` took its node with it. */
const FIRST_BACKOFF_SECONDS = { started: 600, interrupted: 50 };
const BACKOFF_GROWTH = 4;
const MAX_BACKOFF_SECONDS = 86_400;
const FORGET_SECONDS = 7 * 86_400;

type State = keyof typeof FIRST_BACKOFF_SECONDS;

/**
 * Records an encode before it starts. Kubernetes and systemd end a whole group when one process runs out of memory, so
 * nobody may be left to record that. An attempt that did not finish is no verdict: it only delays the next one.
 */
export class Attempts {
  readonly #db: Postgres;
  readonly #faults: Faults;

  constructor(db: Postgres, faults: Faults) {
    this.#db = db;
    this.#faults = faults;
  }

  /** The caller holds the job's claim, so no other node writes its row. Without Postgres, `encode` runs unrecorded. */
  async run<T>(signature: string, encode: () => Promise<T>): Promise<T> {
    const name = PREFIX + signature;
    const { count = 0, waitSeconds = 0 } = (await this.#orReport(this.#earlier(name))) ?? {};
    if (waitSeconds > 0)
      throw new ThumbwellError(
        'overloaded',
        `An earlier encode of this picture did not finish; it is tried again in ${Math.ceil(waitSeconds)} s`,
      );

    await this.#orReport(this.#write(name, count + 1, 'started'));
    let isInterrupted = false;
    try {
      return await encode();
    } catch (error) {
      isInterrupted = error instanceof Interrupted;
      throw error;
    } finally {
      await this.#orReport(isInterrupted ? this.#write(name, count + 1, 'interrupted') : this.#forget(name));
    }
  }

  async #earlier(name: string): Promise<{ count: number; waitSeconds: number } | undefined> {
    const row = await this.#db.live
      .selectFrom('notes')
      .select(['value', sql<number>`extract(epoch from now() - noted_at)::float8`.as('ageSeconds')])
      .where('name', '=', name)
      .executeTakeFirst();
    if (!row) return undefined;
    const { count, state }: { count: number; state: State } = JSON.parse(row.value);
    const backoff = Math.min(FIRST_BACKOFF_SECONDS[state] * BACKOFF_GROWTH ** (count - 1), MAX_BACKOFF_SECONDS);
    return { count, waitSeconds: backoff - row.ageSeconds };
  }

  async #write(name: string, count: number, state: State): Promise<void> {
    const value = JSON.stringify({ count, state });
    await this.#db.live
      .insertInto('notes')
      .values({ name, value })
      .onConflict((conflict) => conflict.column('name').doUpdateSet({ value, noted_at: NOW }))
      .execute();
  }

  /** Also forgets the attempts at pictures that nobody has asked for since. */
  async #forget(name: string): Promise<void> {
    await this.#db.live
      .deleteFrom('notes')
      .where('name', '^@', PREFIX)
      .where((where) => where.or([where('name', '=', name), where('noted_at', '<', secondsAgo(FORGET_SECONDS))]))
      .execute();
  }

  #orReport<T>(statement: Promise<T>): Promise<T | undefined> {
    return this.#faults.reportAndContinue('upkeep', statement, { which: 'attempts' });
  }
}
