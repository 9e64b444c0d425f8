import { LRUCache } from 'lru-cache';

const KEPT = 20;
const MAX_CAUSE_LENGTH = 500;

export interface ListedError {
  /** The part that failed, or the status that a request got. */
  where: string;
  /** The picture concerned, if there is one. */
  source?: string;
  cause: string;
  count: number;
  /** In milliseconds since 1970. */
  lastAt: number;
}

/** The latest errors of this process, for the admin page. One that repeats is listed once. */
export class ErrorList {
  readonly #errors = new LRUCache<string, ListedError>({ max: KEPT });

  get latest(): ListedError[] {
    return [...this.#errors.values()];
  }

  add({ where, source, cause: whole }: Omit<ListedError, 'count' | 'lastAt'>): void {
    const cause = whole.slice(0, MAX_CAUSE_LENGTH);
    const key = `${where}\n${source}\n${cause}`;
    const count = (this.#errors.get(key)?.count ?? 0) + 1;
    this.#errors.set(key, { where, source, cause, count, lastAt: Date.now() });
  }
}

/** Joins the lists of several processes, the newest first. */
export function mergeErrors(lists: ListedError[][]): ListedError[] {
  return lists
    .flat()
    .sort((a, b) => b.lastAt - a.lastAt)
    .slice(0, KEPT);
}
