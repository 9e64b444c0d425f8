import type { RawBuilder } from 'kysely';
import { sql } from 'kysely';
import type { Job } from '../../job/job.ts';
import type { Entry } from '../entry.ts';
import type { Lease } from './lease.ts';
import type { Postgres } from './postgres.ts';

/** A result that has been stored, and the lease under which it was made. */
export interface NewEntry {
  entry: Entry;
  job: Job;
  lease: Lease;
}

export interface Recorded {
  inserted: string[];
  /** Sources among these that also have entries from before 005-source-facts. */
  lackingFacts: string[];
}

/** See `EntryTable.record`. Its one parameter is a JSON array of entries, each with its `job` and its `lease`. */
export function recordStatement(db: Postgres): RawBuilder<Recorded> {
  const [claims, entries, retired] = [db.table('claims'), db.table('entries'), db.table('retired')];
  return sql`
    with given as (
      select * from json_to_recordset(${'[]'}) as given (signature text, uid text, "contentType" text, size int, width int,
        height int, source text, "sourceVersion" text, "sourceSize" int, "sourceWidth" int, "sourceHeight" int,
        "sourceFrames" int, declined text, "dataUrl" text, job jsonb, lease uuid)
    ), claimed as (
      delete from ${claims} using given
      where claims.signature = given.signature collate "C" and claims.lease = given.lease
      returning given.*
    ), inserted as (
      insert into ${entries} (signature, uid, content_type, size, width, height, source, source_version, source_size,
        source_width, source_height, source_frames, declined, data_url, job)
      select signature, uid, "contentType", size, width, height, source, "sourceVersion", "sourceSize",
        "sourceWidth", "sourceHeight", "sourceFrames", declined, "dataUrl", job
      from claimed
      on conflict (signature) do nothing
      returning signature, uid
    ), revived as (
      delete from ${retired} where uid = any(array(select uid from inserted))
    )
    select array(select signature from inserted) as inserted, array(
      select distinct source from ${entries}
      where source = any(array(select source from given)) and job is not null and source_size is null
    ) as "lackingFacts"`;
}
