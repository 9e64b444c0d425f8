import type { Config } from '../config.ts';
import type { Privacy } from '../job/privacy.ts';
import { localFollower } from '../lookup/follower.ts';
import type { Lookup } from '../lookup/lookup.ts';
import type { Sources } from '../sources/sources.ts';
import type { Storage } from '../storage/storage.ts';
import type { Monitor } from '../support/monitor.ts';
import { ForeignFiles } from './foreign-files.ts';
import { HotFiles } from './hot-files.ts';
import { ResultFiles } from './result-files.ts';
import { Sweeper } from './sweeper.ts';

const RECHECK_MS = { folder: 10_000, bucket: 600_000 };

interface Needs {
  config: Pick<Config, 'namespace' | 'limits'>;
  monitor: Monitor;
  sources: Sources;
  store: Storage;
  privacy: Privacy;
  lookup: Lookup;
}

/** The files that entries name. */
export interface Results {
  files: ResultFiles;
  hotFiles: HotFiles;
  foreignFiles: ForeignFiles;
  sweeper: Sweeper;
}

export function createResults(needs: Needs): Results {
  const { config, monitor, store, lookup } = needs;
  const files = new ResultFiles(store, config.namespace, monitor);
  const recheckMs = store.disk ? RECHECK_MS.folder : RECHECK_MS.bucket;
  const hotFiles = new HotFiles({ files, maxBytes: config.limits.memoryBytes, recheckMs });
  const foreignFiles = new ForeignFiles({ ...needs, ...lookup });
  lookup.invalidations.follow(localFollower(hotFiles), localFollower(foreignFiles));
  return { files, hotFiles, foreignFiles, sweeper: new Sweeper({ ...lookup, files }) };
}
