import { sql } from 'kysely';
import { batched } from '../../support/batch.ts';
import { secondsAhead } from './expressions.ts';
import type { Postgres } from './postgres.ts';

export const LEASE_SECONDS = 5;

interface NewLease {
  token: string;
  source: string | null;
  signatures: string[];
}

/** Gives the claims that were granted, to these leases and to others of the same batch. */
export type TakeLeases = (leases: NewLease[]) => Promise<{ signature: string; lease: string }[]>;

/** Takes all the leases of one tick, each with its first claims, in one statement. */
export function leaseTaker(db: Postgres): TakeLeases {
  return batched(setImmediate, async (leases: NewLease[]) => {
    // Sorted, so that two statements whose claims overlap cannot deadlock.
    const claims = leases
      .flatMap(({ token, signatures }) => signatures.map((signature) => ({ signature, token })))
      .sort((a, b) => (a.signature < b.signature ? -1 : 1));
    const { rows } = await sql<{ signature: string; lease: string }>`
      with taken as (
        insert into ${db.table('leases')}
        select unnest(${leases.map(({ token }) => token)}::uuid[]), unnest(${leases.map(({ source }) => source)}::text[]),
          ${secondsAhead(LEASE_SECONDS)}
      )
      insert into ${db.table('claims')} (signature, lease)
      select unnest(${claims.map(({ signature }) => signature)}::text[]), unnest(${claims.map(({ token }) => token)}::uuid[])
      on conflict (signature) do nothing
      returning signature, lease`.execute(db.live);
    return rows;
  });
}
