import type { Config } from '../config.ts';
import { hasCode } from '../errors.ts';
import type { Monitor } from '../support/monitor.ts';
import { mayPass } from './diagnosis.ts';
import { migrate, type Schema } from './migrate.ts';
import { connectDeadline, Pool } from './pool.ts';
import { PostgresServer } from './server.ts';

/** Migrates, and gives a pool. With `mayStartDown`, an outage is no error: the pool migrates once Postgres answers. */
export async function openPool(
  url: string,
  { namespace, limits }: Pick<Config, 'namespace' | 'limits'>,
  { faults, metrics, log }: Pick<Monitor, 'faults' | 'metrics' | 'log'>,
  { mayStartDown, mayCreate }: { mayStartDown: boolean; mayCreate: boolean },
): Promise<{ pool: Pool; schema: Schema }> {
  const server = new PostgresServer(url);
  const { ignored } = server.url;
  if (ignored.length > 0)
    log.warn({}, `These parts of the Postgres URL have no effect on Thumbwell: ${ignored.join(', ')}`);
  const needs = { server, deadlineMs: limits.databaseMs, faults, metrics };
  const prepare = (): Promise<Schema> => migrate(server, namespace, connectDeadline(limits.databaseMs), mayCreate);
  try {
    return { schema: await prepare(), pool: new Pool(needs) };
  } catch (error) {
    if (!mayStartDown || !hasCode(error, 'database_unavailable') || !mayPass(error.cause)) throw error;
    return { schema: { applied: [], isNew: false }, pool: new Pool(needs, { reason: error, prepare }) };
  }
}
