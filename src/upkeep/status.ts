import type { Totals } from '../lookup/postgres/entry-table.ts';
import { ignore } from '../support/time.ts';
import type { Engine } from '../thumbnails/engine.ts';

const LARGEST_SOURCES = 10;
const MEMCACHED_FIGURES = ['curr_items', 'bytes', 'limit_maxbytes', 'get_hits', 'get_misses', 'evictions', 'uptime'];

export type TierState = 'up' | 'down' | 'degraded';

export interface Stats extends Totals {
  /** Superseded or collected results whose job is kept, and the bytes of those that still have their file. */
  retired: Totals;
  maxSize: number | null;
  largestSources: ({ source: string } & Totals)[];
  memcached: { server: string; figures: Record<string, number> | null }[];
}

/** From what this node has seen lately; it asks no server. With several Memcached servers, each is listed too. */
export function tierStates({ lookup: { cache, db }, store, faults }: Engine): Record<string, TierState> {
  const stateOf = (isUp: boolean): TierState => (isUp ? 'up' : 'down');
  const isImpaired = db.pool.isUp && faults.active.some(({ part }) => part === 'postgres');
  const others = { postgres: isImpaired ? 'degraded' : stateOf(db.pool.isUp), store: stateOf(store.isUp) };
  if (cache.name === 'memory') return { memory: 'up', ...others };

  const each = cache.shards.map((shard): [string, TierState] => [
    `memcached ${shard.server.name}`,
    stateOf(shard.isUsable),
  ]);
  const usable = cache.shards.filter((shard) => shard.isUsable).length;
  const memcached = usable > 0 && usable < each.length ? 'degraded' : stateOf(usable > 0);
  return { memcached, ...(each.length > 1 && Object.fromEntries(each)), ...others };
}

export async function readStats({ lookup: { cache, entries, retired }, config }: Engine): Promise<Stats> {
  const servers = cache.name === 'memcached' ? cache.shards.map((shard) => shard.server) : [];
  const memcached = servers.map(async (server) => {
    const all = await server.stats().catch(ignore);
    const figures = all && Object.fromEntries(MEMCACHED_FIGURES.map((name) => [name, Number(all[name])]));
    return { server: server.name, figures: figures ?? null };
  });
  return {
    ...(await entries.totals()),
    retired: await retired.totals(),
    maxSize: config.maxSize ?? null,
    largestSources: await entries.largestSources(LARGEST_SOURCES),
    memcached: await Promise.all(memcached),
  };
}
