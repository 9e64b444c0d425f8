import { type Kysely, type SelectQueryBuilder, sql } from 'kysely';
import type { Database } from '../db/database.ts';
import { anyOf, asNumber, NOW, secondsAgo } from '../db/expressions.ts';
import type { Postgres } from '../db/postgres.ts';
import type { FileName } from '../job/uid.ts';
import { PAGE_SIZE, pagesAfter } from '../support/iterate.ts';

const IS_INTERNAL = sql<boolean>`jsonb_exists_any(job, '{inPlace,master,placeholder}')`;
const IS_SOURCELESS = sql<boolean>`job #> '{inPlace,sourceless}' is not null`;
const CONTENT = sql<string>`coalesce(left(source_version, 12), '')`; // see sources/version.ts

/** What the entries of one source say of it. */
export interface KnownSource {
  source: string;
  thumbnails: number;
  /** What its internal results were made from. */
  contents: string[];
  sizes: (number | null)[];
}

/** A source that may be gone, or one content of it that may be. */
export type Suspect = Database['suspects'];

export interface SweptResult extends FileName, Suspect {
  size: number;
  isInternal: boolean;
}

/** The statements of source-sweep.ts. */
export class SweepQueries {
  readonly #db: Kysely<Database>;

  constructor(db: Postgres) {
    this.#db = db.bulk;
  }

  /** In the order of their bytes. */
  sources(withThumbnails: boolean): AsyncGenerator<KnownSource[]> {
    return pagesAfter((last) =>
      this.#db
        .selectFrom('entries')
        .select(({ ref }) => [
          ref('source').$notNull().as('source'),
          asNumber(sql`count(*) filter (where not ${IS_INTERNAL})`).as('thumbnails'),
          sql<string[]>`to_json(coalesce(array_agg(distinct ${CONTENT}) filter (where ${IS_INTERNAL}), '{}'))`.as(
            'contents',
          ),
          sql<number[]>`to_json(coalesce(array_agg(distinct source_size) filter (where ${IS_INTERNAL}), '{}'))`.as(
            'sizes',
          ),
        ])
        .where('job', 'is not', null)
        .where('source', '>', last?.source ?? '')
        .where(({ not }) => not(IS_SOURCELESS))
        .$if(!withThumbnails, (query) => query.where(IS_INTERNAL))
        .groupBy('source')
        .orderBy('source')
        .limit(PAGE_SIZE)
        .execute(),
    );
  }

  resultsOf(sources: string[]): Promise<SweptResult[]> {
    return this.#results()
      .where('source', '=', anyOf(sources))
      .where(({ not }) => not(IS_SOURCELESS))
      .execute();
  }

  /** Internal results that have been unused for so long, and whose source is none, a URL, or under one of these prefixes. */
  unused(seconds: number, prefixes: string[]): AsyncGenerator<SweptResult[]> {
    const cannotBeChecked = sql<boolean>`(${IS_SOURCELESS} or source ~ '^https?://' or source ^@ any(${prefixes}::text[]))`;
    return pagesAfter((last) =>
      this.#results()
        .where('used_at', '<', secondsAgo(seconds))
        .where(IS_INTERNAL)
        .where(cannotBeChecked)
        .where('signature', '>', last?.signature ?? '')
        .orderBy('signature')
        .limit(PAGE_SIZE)
        .execute(),
    );
  }

  /** Makes the files of retired rows due, and drops their jobs: those of these sources, or else all that are internal. */
  forgetRetired(sources?: string[]): Promise<FileName[]> {
    return this.#db
      .updateTable('retired')
      .set({ job: null, file_until: NOW })
      .where('job', 'is not', null)
      .where((eb) => (sources ? eb('source', '=', anyOf(sources)) : IS_INTERNAL))
      .returning(['signature', 'uid'])
      .execute();
  }

  async setSuspects(suspects: Suspect[]): Promise<void> {
    await this.#db.deleteFrom('suspects').execute();
    if (suspects.length > 0) await this.#db.insertInto('suspects').values(suspects).execute();
  }

  suspects(): Promise<Suspect[]> {
    return this.#db.selectFrom('suspects').selectAll().execute();
  }

  async clearSuspects(suspects: Suspect[]): Promise<void> {
    const [sources, contents] = [suspects.map(({ source }) => source), suspects.map(({ content }) => content)];
    const isCleared = sql<boolean>`(source, content) in (select * from unnest(${sources}::text[], ${contents}::text[]))`;
    await this.#db.deleteFrom('suspects').where(isCleared).execute();
  }

  #results(): SelectQueryBuilder<Database, 'entries', SweptResult> {
    return this.#db
      .selectFrom('entries')
      .select(['signature', 'uid', 'source', 'size', CONTENT.as('content'), IS_INTERNAL.as('isInternal')])
      .where('job', 'is not', null)
      .$narrowType<{ source: string; size: number }>();
  }
}
