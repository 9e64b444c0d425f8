type Headers = Record<string, string | string[] | undefined>;

/** Whether an answer is for one visitor only, or must be passed on as it is. */
export function forbidsSharing(headers: Headers): boolean {
  return (
    /\b(private|no-store|no-transform)\b/i.test(String(headers['cache-control'])) ||
    /cookie|authorization|\*/i.test(String(headers.vary)) ||
    headers['set-cookie'] !== undefined
  );
}

/** Of the site's own header and ours, the one that lets less be cached. A guard's must not be overwritten. */
export function stricter(theirs: string, ours: string): string {
  const rank = (header: string): number =>
    [/\bno-cache\b/i, /\bprivate\b/i, /\bno-store\b/i].findLastIndex((word) => word.test(header));
  return rank(theirs) >= Math.max(0, rank(ours)) ? theirs : ours;
}
