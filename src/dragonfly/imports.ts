import { sql } from 'kysely';
import type { Selector } from '../job/selector.ts';
import type { Database } from '../lookup/postgres/database.ts';

/** Imported entries name no source, so a purge cannot find them. It leaves a note, which they are held against. */
export class Imports {
  readonly #db: Database;

  constructor(db: Database) {
    this.#db = db;
  }

  async notePurge(selector: Selector): Promise<void> {
    const name = 'source' in selector ? selector.source : 'prefix' in selector ? selector.prefix : undefined;
    if (name === undefined) return;
    await this.#db.query(sql`
      insert into ${this.#db.table('purged_sources')}
      select ${'prefix' in selector}, ${name}, now() where exists (select from ${this.#db.table('entries')} where imported)
      on conflict (is_prefix, name) do update set purged_at = now()`);
  }

  async wasPurgedSince(source: string, time: Date): Promise<boolean> {
    const notes = await this.#db.query(sql`
      select from ${this.#db.table('purged_sources')}
      where ((not is_prefix and name = ${source}) or (is_prefix and starts_with(${source}, name))) and purged_at >= ${time}
      limit 1`);
    return notes.length > 0;
  }
}
