import { type CompiledQuery, sql } from 'kysely';
import type { Job } from '../../job/job.ts';
import type { Selector } from '../../job/selector.ts';
import type { SourceFacts } from '../../job/source.ts';
import { type FileName, parseUid } from '../../job/uid.ts';
import { PAGE_SIZE, pagesAfter } from '../../support/iterate.ts';
import type { Entry, EntryRow } from '../entry.ts';
import { anyOf, exactTime, matching, NOW, secondsAgo, secondsSince } from './expressions.ts';
import type { Lease } from './lease.ts';
import type { Postgres } from './postgres.ts';

interface Candidate extends FileName {
  size: number;
  idleSeconds: number;
  usedAt: string;
}

const ENTRY = [
  'signature',
  'uid',
  'content_type as contentType',
  'size',
  'width',
  'height',
  'source',
  'source_version as sourceVersion',
  'source_size as sourceSize',
  'source_width as sourceWidth',
  'source_height as sourceHeight',
  'source_frames as sourceFrames',
  'declined',
  'data_url as dataUrl',
  'used_at as usedAt',
] as const;
const ROW = [...ENTRY, 'job', 'imported', 'created_at as createdAt'] as const;

/** The second tier, and the truth. Rows leave it only through RetiredTable. */
export class EntryTable {
  readonly #db: Postgres;
  /** Compiled once, since every cache miss runs it. */
  readonly #read: CompiledQuery<Entry>;

  constructor(db: Postgres) {
    this.#db = db;
    this.#read = db.live.selectFrom('entries').select(ENTRY).where('signature', '=', anyOf<string>([])).compile();
  }

  async read(signatures: string[]): Promise<Entry[]> {
    const { rows } = await this.#db.live.executeQuery({
      ...this.#read,
      parameters: [signatures],
    } as CompiledQuery<Entry>);
    for (const row of rows) row.tier = 'postgres';
    return rows;
  }

  row(signature: string): Promise<EntryRow | undefined> {
    return this.#db.live.selectFrom('entries').select(ROW).where('signature', '=', signature).executeTakeFirst();
  }

  rowByUid(uid: string): Promise<EntryRow | undefined> {
    const own = parseUid(uid);
    const rows = this.#db.live.selectFrom('entries').select(ROW).where('uid', '=', uid).limit(1);
    // Either condition lets an index serve it.
    return (own ? rows.where('signature', '=', own.signature) : rows.where('job', 'is', null)).executeTakeFirst();
  }

  /**
   * Inserts a result, but only while `lease` still has the claim on it. Gives the entry if it was inserted.
   *
   * The race is with a purge, which deletes claims first and entries second. This statement locks the claim's row.
   * So either the purge waits for it and then finds the entry, or the claim is gone and nothing is inserted.
   */
  async record(entry: Entry, job: Job, lease: Lease): Promise<Entry[]> {
    const { signature, uid, contentType, size, width, height, sourceVersion } = entry;
    const { sourceSize, sourceWidth, sourceHeight, sourceFrames } = entry;
    const { rows } = await sql`
      with claim as (
        delete from ${this.#db.table('claims')} where signature = ${signature} and lease = ${lease.token} returning 1
      ), inserted as (
        insert into ${this.#db.table('entries')}
          (signature, uid, content_type, size, width, height, source, source_version, job,
            source_size, source_width, source_height, source_frames, declined, data_url)
        select ${signature}, ${uid}, ${contentType}, ${size}::int, ${width}::int, ${height}::int,
          ${job.source}, ${sourceVersion}, ${JSON.stringify(job)}::jsonb,
          ${sourceSize}::int, ${sourceWidth}::int, ${sourceHeight}::int, ${sourceFrames}::int, ${entry.declined}, ${entry.dataUrl}
        from claim
        on conflict (signature) do nothing
        returning 1
      ), revived as (
        delete from ${this.#db.table('retired')} where uid = ${uid} and exists (select from inserted)
      )
      select from inserted`.execute(this.#db.live);
    lease.settle(signature);
    return rows.length > 0 ? [entry] : [];
  }

  /** Gives facts to the entries that lack them and were made from the same content. Gives their signatures. */
  async addFacts(sources: ({ source: string; content: string } & SourceFacts)[]): Promise<string[]> {
    type Given = (typeof sources)[number];
    const given = sql<Given>`(select * from json_to_recordset(${JSON.stringify(sources)}::json) as given (source text,
      content text, "sourceSize" int, "sourceWidth" int, "sourceHeight" int, "sourceFrames" int))`;
    const rows = await this.#db.live
      .updateTable('entries')
      .from(given.as('given'))
      .set(({ ref }) => ({
        source_size: ref('given.sourceSize'),
        source_width: ref('given.sourceWidth'),
        source_height: ref('given.sourceHeight'),
        source_frames: ref('given.sourceFrames'),
      }))
      .whereRef('entries.source', '=', 'given.source')
      .where('job', 'is not', null)
      .where('source_size', 'is', null)
      .where((eb) => eb.fn<boolean>('starts_with', ['source_version', 'given.content']))
      .returning('signature')
      .execute();
    return rows.map(({ signature }) => signature);
  }

  /** Records files that other programs made. The first writer wins; gives the entries that were new. */
  async recordForeign(files: FileName[], imported: boolean): Promise<Entry[]> {
    if (files.length === 0) return [];
    return (imported ? this.#db.bulk : this.#db.live)
      .insertInto('entries')
      .values(files.map(({ signature, uid }) => ({ signature, uid, imported })))
      .onConflict((conflict) => conflict.column('signature').doNothing())
      .returning(ENTRY)
      .execute();
  }

  pages(selector: Selector): AsyncGenerator<EntryRow[]> {
    const rows = this.#db.bulk.selectFrom('entries').select(ROW).where(matching(selector)).limit(PAGE_SIZE);
    const bySignature = (last?: EntryRow): Promise<EntryRow[]> =>
      rows
        .where('signature', '>', last?.signature ?? '')
        .orderBy('signature')
        .execute();
    const bySource = (last?: EntryRow): Promise<EntryRow[]> =>
      rows
        .where('job', 'is not', null)
        .where((eb) => eb(eb.refTuple('source', 'signature'), '>', eb.tuple(last?.source ?? '', last?.signature ?? '')))
        .orderBy('source')
        .orderBy('signature')
        .execute();
    return pagesAfter('source' in selector || 'prefix' in selector ? bySource : bySignature);
  }

  /** Our own results, least recently used first. */
  pagesByUse(): AsyncGenerator<Candidate[]> {
    return pagesAfter<Candidate>((last) =>
      this.#db.bulk
        .selectFrom('entries')
        .select((eb) => [
          'signature',
          'uid',
          eb.ref('size').$notNull().as('size'),
          eb.cast<string>('used_at', 'text').as('usedAt'),
          secondsSince(eb.ref('used_at')).as('idleSeconds'),
        ])
        .where('job', 'is not', null)
        .where((eb) =>
          eb(
            eb.refTuple('used_at', 'signature'),
            '>',
            eb.tuple(exactTime(last?.usedAt ?? '-infinity'), last?.signature ?? ''),
          ),
        )
        .orderBy('used_at')
        .orderBy('signature')
        .limit(PAGE_SIZE)
        .execute(),
    );
  }

  /** Passes over those that any node has marked in the last `withinSeconds`. */
  async markUsed(signatures: string[], withinSeconds: number): Promise<void> {
    const { live } = this.#db;
    // A row that is locked is being marked or removed already, and waiting for it could deadlock.
    const unlocked = live
      .selectFrom('entries')
      .select('signature')
      .where('signature', '=', anyOf(signatures))
      .where('used_at', '<', secondsAgo(withinSeconds))
      .forUpdate()
      .skipLocked();
    await live
      .updateTable('entries')
      .set({ used_at: NOW })
      .where('signature', '=', sql<string>`any(array${unlocked})`)
      .execute();
  }
}
