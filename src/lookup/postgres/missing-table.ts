import { sql } from 'kysely';
import { PAGE_SIZE, pagesAfter } from '../../support/iterate.ts';
import type { Database, Sql } from './database.ts';

interface Missing {
  source: string;
  seconds: number;
}

/** Sources that have results, but that a node could not find. */
export class MissingTable {
  readonly #db: Database;
  readonly #missing: Sql;

  constructor(db: Database) {
    this.#db = db;
    this.#missing = db.table('missing_sources');
  }

  async add(source: string): Promise<void> {
    await this.#db.query(sql`insert into ${this.#missing} (source) values (${source}) on conflict do nothing`);
  }

  async remove(source: string): Promise<void> {
    await this.#db.query(sql`delete from ${this.#missing} where source = ${source}`);
  }

  pages(): AsyncGenerator<Missing[]> {
    return pagesAfter<Missing>((last) =>
      this.#db.bulk(sql<Missing>`
        select source, extract(epoch from now() - since)::float8 as seconds from ${this.#missing}
        where source > ${last?.source ?? ''} order by source limit ${sql.lit(PAGE_SIZE)}`),
    );
  }
}
