import { sql } from 'kysely';
import type { Job } from '../../job/job.ts';
import type { Selector } from '../../job/selector.ts';
import { PAGE_SIZE, pagesAfter } from '../../support/iterate.ts';
import { matching } from './conditions.ts';
import { type Database, type Sql, secondsAgo, secondsAhead } from './database.ts';
import type { Totals } from './entry-table.ts';

export interface FileName {
  signature: string;
  uid: string;
}

export interface Retired extends FileName {
  /** Null after a purge: the row then only says that a file is still to be deleted. */
  job: Job | null;
  hasFile: boolean;
}

interface DueFile {
  uid: string;
  due: string;
  /** An entry has come to name it again, so it must stay. */
  isLive: boolean;
}

export interface Terms {
  /** Keeps the job, so that the stored URL can still be answered. */
  keepJob: boolean;
  keepFileSeconds: number;
}

const signaturesOf = (files: FileName[]): string[] => files.map(({ signature }) => signature);
const uidsOf = (files: { uid: string }[]): string[] => files.map(({ uid }) => uid);

const RETIRED = sql.raw('signature, uid, job, file_until is not null as "hasFile"');

/**
 * Results that have left the lookup: superseded, collected or purged. A row comes here before its file is
 * deleted, so a crash in between leaves a deletion that is still due, and never an entry without its file.
 */
export class RetiredTable {
  readonly #db: Database;
  readonly #retired: Sql;
  readonly #entries: Sql;

  constructor(db: Database) {
    this.#db = db;
    this.#retired = db.table('retired');
    this.#entries = db.table('entries');
  }

  /** Moves entries here and logs their invalidation, in one statement. Gives those that were still there. */
  retire(files: FileName[], { keepJob, keepFileSeconds }: Terms): Promise<FileName[]> {
    return this.#db.bulk(sql<FileName>`
      with gone as (
        delete from ${this.#entries} where signature = any(${signaturesOf(files)}) and uid = any(${uidsOf(files)})
        returning *
      ), kept as (
        -- Other programs' files have no job, and are not ours to delete.
        insert into ${this.#retired} (uid, signature, source, job, size, file_until)
        select uid, signature, source, case when ${keepJob} then job end, size, ${secondsAhead(keepFileSeconds)}
        from gone where job is not null
        on conflict (uid) do update
        set source = excluded.source, job = excluded.job, file_until = excluded.file_until, retired_at = now()
      ), logged as (
        insert into ${this.#db.table('invalidations')} (signatures)
        select array_agg(signature) from gone having count(*) > 0
      )
      select signature, uid from gone`);
  }

  /** Takes in files that no row names, so that they are deleted like any other. */
  async condemn(files: FileName[]): Promise<void> {
    await this.#db.bulk(sql`
      insert into ${this.#retired} (signature, uid, size, file_until)
      select *, 0, now() from unnest(${signaturesOf(files)}::text[], ${uidsOf(files)}::text[])
      on conflict (uid) do update set file_until = coalesce(retired.file_until, now())`);
  }

  /** Takes the jobs of these rows, and makes their files due. */
  async purge(files: FileName[]): Promise<void> {
    await this.#db.bulk(sql`
      update ${this.#retired} set job = null, file_until = now() where uid = any(${uidsOf(files)})`);
  }

  async find(uid: string): Promise<Retired | undefined> {
    return (await this.#db.query(sql<Retired>`select ${RETIRED} from ${this.#retired} where uid = ${uid}`))[0];
  }

  /** Rows that still have their job. */
  pages(selector: Selector): AsyncGenerator<FileName[]> {
    type Kept = FileName & { source: string };
    return pagesAfter<Kept>((last) =>
      this.#db.bulk(sql<Kept>`
        select signature, uid, source from ${this.#retired}
        where job is not null and ${matching(selector)} and (source, uid) > (${last?.source ?? ''}, ${last?.uid ?? ''})
        order by source, uid limit ${sql.lit(PAGE_SIZE)}`),
    );
  }

  duePages(): AsyncGenerator<(FileName & { size: number })[]> {
    type Due = FileName & { size: number; due: string };
    return pagesAfter<Due>((last) =>
      this.#db.bulk(sql<Due>`
        select signature, uid, size, file_until::text as due from ${this.#retired}
        where file_until <= now() and (file_until, uid) > (${last?.due ?? '-infinity'}, ${last?.uid ?? ''})
        order by file_until, uid limit ${sql.lit(PAGE_SIZE)}`),
    );
  }

  /** Of these files, those that are due. */
  stillDue(uids: string[]): Promise<DueFile[]> {
    return this.#db.bulk(sql<DueFile>`
      select uid, file_until::text as due,
        coalesce(uid = (select uid from ${this.#entries} where signature = retired.signature), false) as "isLive"
      from ${this.#retired} where uid = any(${uids}) and file_until <= now()`);
  }

  /** A row that has been retired anew since `stillDue` has another due date, and stays. */
  async markSwept(files: DueFile[]): Promise<void> {
    const dates = files.map(({ due }) => due);
    const swept = sql`unnest(${uidsOf(files)}::text[], ${dates}::timestamptz[]) swept (name, due)`;
    await this.#db.bulk(sql`
      with purged as (delete from ${this.#retired} using ${swept} where uid = name and file_until = due and job is null)
      update ${this.#retired} set file_until = null from ${swept}
      where uid = name and file_until = due and job is not null`);
  }

  /** Of these files, those that no row accounts for and that nobody is in the middle of recording. */
  async orphansAmong(files: FileName[]): Promise<FileName[]> {
    const known = await this.#db.bulk(sql<{ name: string }>`
      select uid as name from ${this.#entries} where signature = any(${signaturesOf(files)})
      union all select uid from ${this.#retired} where uid = any(${uidsOf(files)}) and file_until is not null
      union all select signature from ${this.#db.table('claims')} join ${this.#db.table('leases')} on lease = token
        where expires_at > now()`);
    const names = new Set(known.map(({ name }) => name));
    return files.filter(({ signature, uid }) => !names.has(uid) && !names.has(signature));
  }

  /** Forgets jobs whose file went long ago. Gives how many there were. */
  async dropRecipes(olderThanSeconds: number, isDryRun: boolean): Promise<number> {
    const old = sql`from ${this.#retired} where file_until is null and retired_at < ${secondsAgo(olderThanSeconds)}`;
    const [result] = await this.#db.bulk(sql<{ count: number }>`
      with old as (${isDryRun ? sql`select 1 ${old}` : sql`delete ${old} returning 1`})
      select count(*)::float8 as count from old`);
    return result?.count ?? 0;
  }

  /** `bytes` counts the files that are still in the store. */
  async totals(): Promise<Totals> {
    const [totals] = await this.#db.bulk(sql<Totals>`
      select count(*)::float8 as entries, coalesce(sum(size) filter (where file_until is not null), 0)::float8 as bytes
      from ${this.#retired}`);
    return totals ?? { entries: 0, bytes: 0 };
  }
}
