import { type RawBuilder, sql } from 'kysely';
import { FIELD_LIST } from '../../db/entry-fields.ts';
import type { Postgres } from '../../db/postgres.ts';
import type { Job } from '../../job/job.ts';
import type { Entry } from '../entry.ts';
import type { Lease } from './lease.ts';

/** A result that has been stored, and the lease under which it was made. */
export interface NewEntry {
  entry: Entry;
  job: Job;
  lease: Lease;
}

export interface Recorded {
  isInserted: boolean;
  /** Its source also has entries from before migration 005, which lack its metadata. */
  othersLackFacts: boolean;
}

/** See `EntryTable.record`. Its one parameter is the entry as JSON, with its `job` and its `lease`. */
export function recordStatement(db: Postgres): RawBuilder<Recorded> {
  const [claims, entries, retired] = [db.table('claims'), db.table('entries'), db.table('retired')];
  const each = (part: (field: (typeof FIELD_LIST)[number]) => string): RawBuilder<unknown> =>
    sql.raw(FIELD_LIST.map(part).join(', '));
  return sql`
    with given as (
      select * from json_to_record(${'{}'})
      as given (signature text, uid text, job jsonb, lease uuid, ${each(({ name, type }) => `"${name}" ${type}`)})
    ), claimed as (
      delete from ${claims} using given
      where claims.signature = given.signature collate "C" and claims.lease = given.lease
      returning given.*
    ), inserted as (
      insert into ${entries} (signature, uid, job, ${each(({ column }) => column)})
      select signature, uid, job, ${each(({ name }) => `"${name}"`)} from claimed
      on conflict (signature) do nothing
      returning uid
    ), revived as (
      delete from ${retired} where uid = (select uid from inserted)
    )
    select exists(select from inserted) as "isInserted", exists(
      select from ${entries} where source = (select source from given) and job is not null and source_size is null
    ) as "othersLackFacts"`;
}
