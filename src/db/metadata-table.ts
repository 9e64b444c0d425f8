import { NOW, secondsAgo } from './expressions.ts';
import type { Postgres } from './postgres.ts';

/** A few named values that all the nodes of a site share. */
export class MetadataTable {
  readonly #db: Postgres;

  constructor(db: Postgres) {
    this.#db = db;
  }

  async get(name: string): Promise<string | undefined> {
    return (await this.#db.live.selectFrom('notes').select('value').where('name', '=', name).executeTakeFirst())?.value;
  }

  async set(name: string, value: string): Promise<void> {
    await this.#db.live
      .insertInto('notes')
      .values({ name, value })
      .onConflict((conflict) => conflict.column('name').doUpdateSet({ value, noted_at: NOW }))
      .execute();
  }

  /** The values whose names start with `prefix`, and that have been set within this time. */
  async recent(prefix: string, seconds: number): Promise<string[]> {
    const rows = this.#db.live.selectFrom('notes').select('value').where('name', '^@', prefix);
    return (await rows.where('noted_at', '>', secondsAgo(seconds)).execute()).map(({ value }) => value);
  }
}
