import { type Kysely, sql } from 'kysely';
import type { Database } from '../db/database.ts';
import { IS_INTERNAL, NOW, secondsAgo } from '../db/expressions.ts';
import type { Postgres } from '../db/postgres.ts';
import type { FileName } from '../job/uid.ts';
import type { SizedResult } from '../lookup/postgres/entry-table.ts';
import { contentDigestIn } from '../sources/version.ts';
import { PAGE_SIZE, pagesAfter } from '../support/iterate.ts';

/** A source that has results, and the versions that its internal results were made from. */
export interface KnownSource {
  source: string;
  states: { version: string; size: number | null }[];
}

/** The statements of source-sweep.ts. */
export class SweepQueries {
  readonly #db: Kysely<Database>;

  constructor(db: Postgres) {
    this.#db = db.bulk;
  }

  /** Sorted bytewise. */
  sources(withThumbnails: boolean): AsyncGenerator<KnownSource[]> {
    const state = sql`jsonb_build_object('version', source_version, 'size', source_size)`;
    return pagesAfter((last) =>
      this.#db
        .selectFrom('entries')
        .select(({ ref }) => [
          ref('source').$notNull().as('source'),
          sql<KnownSource['states']>`coalesce(jsonb_agg(${state}) filter (where ${IS_INTERNAL}), '[]')`.as('states'),
        ])
        .where('job', 'is not', null)
        .where('source', '>', last?.source ?? '')
        .where('source_version', 'is not', null)
        .$if(!withThumbnails, (query) => query.where(IS_INTERNAL))
        .groupBy('source')
        .orderBy('source')
        .limit(PAGE_SIZE)
        .execute(),
    );
  }

  /** Internal results that are unused for so long, and are sourceless, from a URL, or under one of these prefixes. */
  unused(seconds: number, prefixes: string[]): AsyncGenerator<SizedResult[]> {
    const cannotBeChecked = sql<boolean>`(source_version is null or source ~ '^https?://' or source ^@ any(${prefixes}::text[]))`;
    return pagesAfter((last) =>
      this.#db
        .selectFrom('entries')
        .select(['signature', 'uid', 'source', 'size', 'source_version as sourceVersion', IS_INTERNAL.as('isInternal')])
        .where('job', 'is not', null)
        .where('used_at', '<', secondsAgo(seconds))
        .where(IS_INTERNAL)
        .where(cannotBeChecked)
        .where('signature', '>', last?.signature ?? '')
        .orderBy('signature')
        .limit(PAGE_SIZE)
        .$narrowType<{ source: string; size: number }>()
        .execute(),
    );
  }

  /** Records that a source is unchanged, so that the next sweep need not read it. No invalidation is needed. */
  async confirmVersion(source: string, version: string): Promise<void> {
    await this.#db
      .updateTable('entries')
      .set({ source_version: version })
      .where('job', 'is not', null)
      .where('source', '=', source)
      .where('source_version', '^@', contentDigestIn(version))
      .where(IS_INTERNAL)
      .execute();
  }

  /** Makes the files of retired internal results due, and drops their jobs. */
  forgetRetired(): Promise<FileName[]> {
    return this.#db
      .updateTable('retired')
      .set({ job: null, file_until: NOW })
      .where('job', 'is not', null)
      .where(IS_INTERNAL)
      .returning(['signature', 'uid'])
      .execute();
  }
}
