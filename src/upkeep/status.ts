import { type Cache, type CacheServer, statesOf, type TierState } from '../lookup/cache.ts';
import type { Figures, Optimized, Totals, Unhelped } from '../lookup/postgres/figures.ts';
import type { RetiredTable } from '../lookup/postgres/retired-table.ts';
import type { ActiveFault, Faults } from '../support/faults.ts';

const LISTED = 10;
const MEMCACHED_FIGURES = ['curr_items', 'bytes', 'limit_maxbytes', 'get_hits', 'get_misses', 'evictions', 'uptime'];

interface Needs {
  cache: Cache;
  pool: { readonly isUp: boolean };
  files: { readonly isUp: boolean };
  figures: Figures;
  retired: Pick<RetiredTable, 'totals'>;
  faults: Pick<Faults, 'active'>;
  closing: AbortSignal;
  maxSize: number | undefined;
}

export interface Readiness {
  status: 'ready' | 'degraded' | 'closing';
  tiers: Record<string, TierState>;
  faults: ActiveFault[];
}

export interface Stats extends Totals {
  /** Superseded or collected results whose job is kept, and the bytes of those that still have their file. */
  retired: Totals;
  maxSize: number | null;
  largestSources: ({ source: string } & Totals)[];
  optimized: Optimized & { unhelped: Unhelped[] };
  /** The figures are null for a server that is down, and empty for a proxy. */
  memcached: { server: string; figures: Record<string, number> | null }[];
}

export class Status {
  readonly #needs: Needs;

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  /** From what this node has seen lately. It asks no server. */
  readiness(): Readiness {
    const { cache, pool, files, closing } = this.#needs;
    const faults = this.#needs.faults.active;
    const isRefusing = faults.some(({ part }) => part === 'postgres');
    const tiers: Readiness['tiers'] = {
      ...statesOf(cache),
      postgres: pool.isUp ? (isRefusing ? 'degraded' : 'up') : 'down',
      store: files.isUp ? 'up' : 'down',
    };
    const isWhole = faults.length === 0 && Object.values(tiers).every((state) => state === 'up');
    return { status: closing.aborted ? 'closing' : isWhole ? 'ready' : 'degraded', tiers, faults };
  }

  async stats(): Promise<Stats> {
    const { cache, figures, retired, maxSize } = this.#needs;
    const memcached = Promise.all(cache.servers.map(figuresOf));
    return {
      ...(await figures.totals()),
      retired: await retired.totals(),
      maxSize: maxSize ?? null,
      largestSources: await figures.largestSources(LISTED),
      optimized: { ...(await figures.optimized()), unhelped: await figures.heaviestUnhelped(LISTED) },
      memcached: await memcached,
    };
  }
}

async function figuresOf(server: CacheServer): Promise<Stats['memcached'][number]> {
  const all = await server.stats();
  const given = MEMCACHED_FIGURES.filter((name) => all?.[name] !== undefined);
  return {
    server: server.name,
    figures: all ? Object.fromEntries(given.map((name) => [name, Number(all[name])])) : null,
  };
}
