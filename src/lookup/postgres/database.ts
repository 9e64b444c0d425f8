import type { ColumnType, Generated } from 'kysely';
import type { Job, Reason } from '../../job/job.ts';

/** Read as data, and written as JSON text. */
type StoredJob = ColumnType<Job | null, string | null | undefined, string | null>;

/** Our tables, as the migrations leave them. A test holds the two together. */
export interface Database {
  entries: {
    signature: string;
    uid: string;
    content_type: string | null;
    size: number | null;
    width: number | null;
    height: number | null;
    source: string | null;
    source_version: string | null;
    source_size: number | null;
    source_width: number | null;
    source_height: number | null;
    source_frames: number | null;
    declined: Reason | null;
    data_url: string | null;
    job: StoredJob;
    imported: Generated<boolean>;
    created_at: Generated<Date>;
    used_at: Generated<Date>;
  };
  retired: {
    uid: string;
    signature: string;
    source: string | null;
    job: StoredJob;
    size: number;
    retired_at: Generated<Date>;
    file_until: Date | null;
  };
  invalidations: {
    id: Generated<string>;
    transaction: Generated<string>;
    signatures: string[];
    created_at: Generated<Date>;
  };
  leases: { token: string; source: string | null; expires_at: Date };
  claims: { signature: string; lease: string };
  missing_sources: { source: string; since: Generated<Date> };
  purged_sources: { is_prefix: boolean; name: string; purged_at: Date };
  tasks: {
    id: Generated<number>;
    description: string;
    total: Generated<number>;
    cancelled: Generated<boolean>;
    created_at: Generated<Date>;
  };
  task_outcomes: {
    task: number;
    position: number;
    subject: string;
    state: 'done' | 'retrying' | 'failed';
    error: string | null;
  };
}
