import { sql } from 'kysely';
import type { Job } from '../../job/job.ts';
import type { Selector } from '../../job/selector.ts';
import { parseUid } from '../../job/uid.ts';
import { PAGE_SIZE, pagesAfter } from '../../support/iterate.ts';
import type { IndexEntry } from '../entry.ts';
import { isBySource, matching } from './conditions.ts';
import { type Database, type Sql, secondsAgo } from './database.ts';
import type { Lease } from './leases.ts';

/** All that Postgres knows of an entry. `job` and `source` are null when another program made the file. */
export interface Row extends IndexEntry {
  source: string | null;
  job: Job | null;
  imported: boolean;
  createdAt: Date;
}

export type PublicRow = Omit<Row, 'sourceVersion'>;

export function publicRow({ sourceVersion: _, ...row }: Row): PublicRow {
  return row;
}

export interface Totals {
  entries: number;
  bytes: number;
}

const ENTRY = sql.raw(
  'signature, uid, content_type as "contentType", size, width, height, source_version as "sourceVersion", used_at as "usedAt"',
);
const ROW = sql`${ENTRY}, source, job, imported, created_at as "createdAt"`;

/** The second tier, and the truth. Rows leave it only through RetiredTable. */
export class EntryTable {
  readonly #db: Database;
  readonly #entries: Sql;

  constructor(db: Database) {
    this.#db = db;
    this.#entries = db.table('entries');
  }

  read(signatures: string[]): Promise<IndexEntry[]> {
    return this.#db.query(sql<IndexEntry>`select ${ENTRY} from ${this.#entries} where signature = any(${signatures})`);
  }

  async row(signature: string): Promise<Row | undefined> {
    return (await this.#db.query(sql<Row>`select ${ROW} from ${this.#entries} where signature = ${signature}`))[0];
  }

  async rowByUid(uid: string): Promise<Row | undefined> {
    const own = parseUid(uid);
    const narrowed = own ? sql`signature = ${own.signature}` : sql`job is null`;
    const statement = sql<Row>`select ${ROW} from ${this.#entries} where ${narrowed} and uid = ${uid} limit 1`;
    return (await this.#db.query(statement))[0];
  }

  /**
   * Inserts a result, but only while `lease` still has the claim on it. A purge deletes claims before entries, and
   * this statement locks the claim's row. So either the purge comes second and finds the entry, or it comes first
   * and nothing is inserted. Gives the entry if it was.
   */
  async record(entry: IndexEntry, job: Job, lease: Lease): Promise<IndexEntry[]> {
    const { signature, uid, contentType, size, width, height, sourceVersion } = entry;
    const inserted = await this.#db.query(sql`
      with claim as (
        delete from ${this.#db.table('claims')} where signature = ${signature} and lease = ${lease.token} returning 1
      ), inserted as (
        insert into ${this.#entries} (signature, uid, content_type, size, width, height, source, source_version, job)
        select ${signature}, ${uid}, ${contentType}, ${size}::int, ${width}::int, ${height}::int,
          ${job.source}, ${sourceVersion}, ${JSON.stringify(job)}::jsonb
        from claim
        on conflict (signature) do nothing
        returning 1
      ), revived as (
        delete from ${this.#db.table('retired')} where uid = ${uid} and exists (select from inserted)
      )
      select from inserted`);
    lease.settle(signature);
    return inserted.length > 0 ? [entry] : [];
  }

  /** Records files that other programs made. The first writer wins; gives the entries that were new. */
  recordForeign(files: { signature: string; uid: string }[], imported: boolean): Promise<IndexEntry[]> {
    const statement = sql<IndexEntry>`
      insert into ${this.#entries} (signature, uid, imported)
      select *, ${imported}::boolean
      from unnest(${files.map((file) => file.signature)}::text[], ${files.map((file) => file.uid)}::text[])
      on conflict (signature) do nothing
      returning ${ENTRY}`;
    return imported ? this.#db.bulk(statement) : this.#db.query(statement);
  }

  pages(selector: Selector): AsyncGenerator<Row[]> {
    return pagesAfter<Row>((last) => {
      const [signature, source] = [last?.signature ?? '', last?.source ?? ''];
      const rest = isBySource(selector)
        ? sql`job is not null and (source, signature) > (${source}, ${signature}) order by source, signature`
        : sql`signature > ${signature} order by signature`;
      return this.#db.bulk(
        sql<Row>`select ${ROW} from ${this.#entries} where ${matching(selector)} and ${rest} limit ${sql.lit(PAGE_SIZE)}`,
      );
    });
  }

  /** Our own results, least recently used first. */
  pagesByUse(): AsyncGenerator<{ signature: string; uid: string; size: number; idleSeconds: number }[]> {
    // The time goes back as text, because a Date would lose its microseconds.
    type Candidate = { signature: string; uid: string; size: number; idleSeconds: number; since: string };
    return pagesAfter<Candidate>((last) =>
      this.#db.bulk(sql<Candidate>`
        select signature, uid, size, used_at::text as since, extract(epoch from now() - used_at)::float8 as "idleSeconds"
        from ${this.#entries}
        where job is not null and (used_at, signature) > (${last?.since ?? '-infinity'}, ${last?.signature ?? ''})
        order by used_at, signature limit ${sql.lit(PAGE_SIZE)}`),
    );
  }

  /** Passes over those that any node has marked in the last `withinSeconds`. */
  async markUsed(signatures: string[], withinSeconds: number): Promise<void> {
    // A row that is locked is being marked or removed already, and waiting for it could deadlock.
    await this.#db.query(sql`
      update ${this.#entries} set used_at = now() where signature = any(array(
        select signature from ${this.#entries}
        where signature = any(${signatures}) and used_at < ${secondsAgo(withinSeconds)} for update skip locked))`);
  }

  async totals(): Promise<Totals> {
    const [totals] = await this.#db.bulk(sql<Totals>`
      select count(*)::float8 as entries, coalesce(sum(size), 0)::float8 as bytes from ${this.#entries}`);
    return totals ?? { entries: 0, bytes: 0 };
  }

  largestSources(count: number): Promise<({ source: string } & Totals)[]> {
    return this.#db.bulk(sql<{ source: string } & Totals>`
      select source, count(*)::float8 as entries, sum(size)::float8 as bytes from ${this.#entries}
      where job is not null group by source order by bytes desc, source limit ${count}`);
  }
}
