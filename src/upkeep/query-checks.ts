import { LRUCache } from 'lru-cache';
import { withoutQuery } from '../job/source.ts';
import type { Entry } from '../lookup/entry.ts';
import type { Sources } from '../sources/sources.ts';
import { isSameContent } from '../sources/version.ts';
import type { Faults } from '../support/faults.ts';
import { Lanes } from '../support/lanes.ts';
import { withDeadline } from '../support/time.ts';
import type { Superseder } from './superseder.ts';

const MAX_REMEMBERED = 50_000;
const MAX_PENDING = 1000;
const WAIT_MS = 2000;
const CHECKS_AT_ONCE = 4;

interface Needs {
  sources: Pick<Sources, 'places' | 'recheck'>;
  superseder: Pick<Superseder, 'supersede'>;
  faults: Faults;
}

/**
 * Sites change an image's query, such as `?v=2`, when they replace its file. So each query that is new to this process
 * has the source checked at once. The query is no part of the job, or a page could make variants without end.
 */
export class QueryChecks {
  readonly #needs: Needs;
  /** Both by signature and query. */
  readonly #done = new LRUCache<string, true>({ max: MAX_REMEMBERED });
  readonly #pending = new Map<string, Promise<boolean>>();
  readonly #lanes = new Lanes(CHECKS_AT_ONCE);

  constructor(needs: Needs) {
    this.#needs = needs;
  }

  wasChecked(signature: string, query: string): boolean {
    return query === '' || this.#done.get(`${signature}?${query}`) === true;
  }

  /** True if the entry was stale, and has been retired. Never fails. */
  async checkOnce({ signature, source, sourceVersion }: Entry, query: string): Promise<boolean> {
    if (this.wasChecked(signature, query) || !source || !sourceVersion) return false;
    const key = `${signature}?${query}`;
    if (!this.#pending.has(key) && this.#pending.size < MAX_PENDING)
      this.#pending.set(key, this.#check(key, source, sourceVersion));
    const check = this.#pending.get(key);
    // The check goes on, and reports its own failure.
    return check ? withDeadline(check, WAIT_MS, () => new Error('still checking')).catch(() => false) : false;
  }

  async #check(key: string, source: string, used: string): Promise<boolean> {
    const { sources, superseder, faults } = this.#needs;
    const place = sources.places.nameOf(source);
    const retireIfStale = async (): Promise<boolean> => {
      const current = await sources.recheck(source, used);
      if (!current || isSameContent(current, used)) return false;
      await superseder.supersede(source, current, 0);
      return true;
    };
    const check = this.#lanes.of(place).run(retireIfStale);
    const wasStale = await faults.survive('revalidation', check, { place, source: withoutQuery(source) });
    this.#done.set(key, true);
    this.#pending.delete(key);
    return wasStale ?? false;
  }
}
