/** Rows per statement in bulk work: large enough to hide the round trip, small enough to hold locks briefly. */
export const PAGE_SIZE = 1000;

export async function* inPages<T>(items: AsyncIterable<T> | Iterable<T>, size = PAGE_SIZE): AsyncGenerator<T[]> {
  let page: T[] = [];
  for await (const item of items) {
    if (page.push(item) < size) continue;
    yield page;
    page = [];
  }
  if (page.length > 0) yield page;
}

/** Keyset paging: `next` is given the last row so far, and returns up to PAGE_SIZE rows after it. */
export async function* pagesAfter<T>(next: (last: T | undefined) => Promise<T[]>): AsyncGenerator<T[]> {
  let page = await next(undefined);
  while (page.length > 0) {
    yield page;
    page = page.length < PAGE_SIZE ? [] : await next(page.at(-1));
  }
}

/** Works through `items`, `width` at a time. After a failure nothing new starts, and nothing is left running. */
export async function forEachAtOnce<T>(items: T[], width: number, work: (item: T) => Promise<unknown>): Promise<void> {
  const remaining = items.values();
  const errors: unknown[] = [];
  const worker = async (): Promise<void> => {
    for (const item of remaining) {
      if (errors.length > 0) return;
      await work(item).catch((error: unknown) => errors.push(error));
    }
  };
  await Promise.all(Array.from({ length: width }, worker));
  if (errors.length > 0) throw errors[0];
}
