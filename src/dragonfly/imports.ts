import { sql } from 'kysely';
import type { Selector } from '../job/selector.ts';
import type { Database } from '../lookup/postgres/database.ts';

const MAX_NOTES = 10_000;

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

  /**
   * A note matters only while there is an import that is older. If there are still too many, the oldest become one
   * note for every source, and the thumbnails that were imported before it are rendered afresh.
   */
  async trimPurgeNotes(): Promise<void> {
    const notes = this.#db.table('purged_sources');
    await this.#db.bulk(sql`
      delete from ${notes}
      where purged_at < (select coalesce(min(created_at), 'infinity') from ${this.#db.table('entries')} where imported)`);
    await this.#db.bulk(sql`
      with oldest as (
        delete from ${notes} where name <> '' and purged_at <= (
          select purged_at from ${notes} order by purged_at desc offset ${MAX_NOTES} limit 1
        ) returning purged_at
      )
      insert into ${notes} select true, '', max(purged_at) from oldest having count(*) > 0
      on conflict (is_prefix, name) do update set purged_at = greatest(purged_sources.purged_at, excluded.purged_at)`);
  }

  async wasPurgedSince(source: string, time: Date): Promise<boolean> {
    const notes = await this.#db.query(sql`
      select from ${this.#db.table('purged_sources')}
      where ((not is_prefix and name = ${source}) or (is_prefix and starts_with(${source}, name))) and purged_at >= ${time}
      limit 1`);
    return notes.length > 0;
  }
}
