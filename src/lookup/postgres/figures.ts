import type { AliasedExpression } from 'kysely';
import { type Kysely, sql } from 'kysely';
import type { Reason } from '../../job/job.ts';
import type { Database } from './database.ts';
import { asNumber } from './expressions.ts';
import type { Postgres } from './postgres.ts';
export interface Totals {
  entries: number;
  bytes: number;
}

/** What `optimize()` has made of the sources that it has seen, each counted once, by its smallest result. */
export interface Optimized {
  images: number;
  sourceBytes: number;
  savedBytes: number;
}

export interface Unhelped {
  source: string;
  bytes: number;
  reason: Reason;
}

/** Sums over the entries, for operators. Each reads the whole table. */
export class Figures {
  readonly #db: Kysely<Database>;

  constructor(db: Postgres) {
    this.#db = db.bulk;
  }

  totals(): Promise<Totals> {
    return this.#db
      .selectFrom('entries')
      .select(({ fn }) => [asNumber(fn.countAll()).as('entries'), asNumber(fn.sum('size')).as('bytes')])
      .executeTakeFirstOrThrow();
  }

  largestSources(count: number): Promise<({ source: string } & Totals)[]> {
    return this.#db
      .selectFrom('entries')
      .select(({ fn, ref }) => [
        ref('source').$notNull().as('source'),
        asNumber(fn.countAll()).as('entries'),
        asNumber(fn.sum('size')).as('bytes'),
      ])
      .where('job', 'is not', null)
      .groupBy('source')
      .orderBy('bytes', 'desc')
      .orderBy('source')
      .limit(count)
      .execute();
  }

  optimized(): Promise<Optimized> {
    return this.#db
      .selectFrom(this.#bestInPlace())
      .select((eb) => [
        asNumber(eb.fn.countAll()).as('images'),
        asNumber(eb.fn.sum('bytes')).as('sourceBytes'),
        asNumber(eb.fn.sum(eb('bytes', '-', eb.ref('size'))).filterWhere('reason', 'is', null)).as('savedBytes'),
      ])
      .executeTakeFirstOrThrow();
  }

  heaviestUnhelped(count: number): Promise<Unhelped[]> {
    return this.#db
      .selectFrom(this.#bestInPlace())
      .select(['source', 'bytes', 'reason'])
      .where('reason', 'is not', null)
      .$narrowType<Unhelped>()
      .orderBy('bytes', 'desc')
      .orderBy('source')
      .limit(count)
      .execute();
  }

  #bestInPlace(): AliasedExpression<
    { source: string | null; size: number | null; bytes: number | null; reason: Reason | null },
    'best'
  > {
    return this.#db
      .selectFrom('entries')
      .distinctOn('source')
      .select(['source', 'size', 'source_size as bytes', 'declined as reason'])
      .where(sql`job -> 'inPlace'`, 'is not', null)
      .orderBy('source')
      .orderBy('declined', (order) => order.nullsFirst())
      .orderBy('size')
      .as('best');
  }
}
