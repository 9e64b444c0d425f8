import { type Kysely, sql } from 'kysely';

// Names are compared as bytes (collate "C"): that is faster, and lets a btree serve prefix searches.
export async function up(db: Kysely<unknown>, schemaName: string): Promise<void> {
  const schema = sql.id(schemaName);
  await sql`
    create table ${schema}.entries (
      signature text collate "C" primary key,
      uid text collate "C" not null,
      content_type text,
      size integer,
      width integer,
      height integer,
      -- These three are null when another program made the file.
      source text collate "C",
      source_version text,
      job jsonb,
      imported boolean not null default false,
      created_at timestamptz not null default now(),
      used_at timestamptz not null default now()
    );
    create index entries_by_source on ${schema}.entries (source, signature) where job is not null;
    create index entries_by_use on ${schema}.entries (used_at, signature) where job is not null;
    -- Our own uids hold their signature, and need no index.
    create index entries_by_uid on ${schema}.entries (uid) where job is null;

    -- Results that have left the lookup.
    create table ${schema}.retired (
      uid text collate "C" primary key,
      signature text collate "C" not null,
      source text collate "C",
      -- Null once the stored URL must answer 404.
      job jsonb,
      size integer not null,
      retired_at timestamptz not null default now(),
      -- When the file is to be deleted; null once it is gone.
      file_until timestamptz
    );
    create index retired_by_signature on ${schema}.retired (signature);
    create index retired_by_source on ${schema}.retired (source, uid) where job is not null;
    create index retired_by_due_date on ${schema}.retired (file_until, uid) where file_until is not null;

    create table ${schema}.invalidations (
      transaction xid8 primary key default pg_current_xact_id(),
      signatures text[] not null,
      created_at timestamptz not null default now()
    );

    -- Unlogged: if a crash empties these, renders in flight go unrecorded, which is safe.
    create unlogged table ${schema}.leases (
      token uuid primary key,
      source text collate "C",
      expires_at timestamptz not null
    );
    create unlogged table ${schema}.claims (
      signature text collate "C" primary key,
      lease uuid not null references ${schema}.leases on delete cascade
    );
    create index claims_by_lease on ${schema}.claims (lease);
  `.execute(db);
}
